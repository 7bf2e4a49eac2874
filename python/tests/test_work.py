"""`python -m tuplespace work`."""

import os
import signal
import sys

import pytest
from conftest import until

import tuplespace as ts

APP = """
import ctypes, multiprocessing, os, signal, subprocess, time
import tuplespace as ts

space = ts.connect(lease=1)
tasks = ts.Tasks(space)

@tasks.task
def gated(value):
    space.out("started", os.getpid())
    space.in_("go")
    return value

@tasks.task
def pauses_once():
    if space.put_unique("once", "paused", os.getpid()):
        os.kill(os.getpid(), signal.SIGSTOP)
        return "late"
    return "in time"

@tasks.task
def square(number):
    return number * number

@tasks.task(attempts=2)
def crash():
    os._exit(0)

@tasks.task(attempts=1)
def hog():
    ctypes.PyDLL(None).sleep(3)
    return "kept"

@tasks.task(attempts=1, time_limit=0.1)
def stuck():
    ctypes.PyDLL(None).system(b"exec sleep 5 >/dev/null 2>&1")

@tasks.task(attempts=1)
def pooled():
    with multiprocessing.get_context("fork").Pool(2) as pool:
        pool.apply_async(time.sleep, [3600])
        return pool.map(abs, [-1, -2])

@tasks.task(attempts=1)
def forks():
    if child := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    raise SystemExit(3)

@tasks.task(attempts=1)
def shells_out():
    child = subprocess.Popen(["sleep", "3600"])
    space.out("started", os.getpid())
    assert child.wait() == 0
"""


@pytest.fixture
def work(start, tmp_path):
    (tmp_path / "app.py").write_text(APP)
    return lambda *flags: start(sys.executable, "-m", "tuplespace", "work", *flags)


@pytest.fixture
def tasks(remote):
    return ts.Tasks(remote)


def started(space):
    return space.in_("started", int)[1]


def is_running(pid):
    try:
        with open(f"/proc/{pid}/stat") as stat:
            return stat.read().rpartition(") ")[2][0] != "Z"
    except (FileNotFoundError, ProcessLookupError):
        return False


@pytest.mark.parametrize("target", ["app:tasks", "app", "app.py", "./app.py:tasks"])
def test_jobs_outlast_their_submitter(tasks, python, work, target):
    id = python('print(ts.Tasks(ts.connect()).named("square").submit(12).id)').succeeds().strip()
    assert work(target, "--idle-exit").end()[0] == 0
    assert tasks.future(id).result(timeout=0) == 144


def test_a_killed_workers_task_gives_one_result_and_the_worker_is_replaced(tasks, remote, work):
    worker, future = work("app:tasks", "--processes", "1"), tasks.named("gated").submit("once")
    first = started(remote)
    os.kill(first, signal.SIGKILL)
    assert "killed by signal 9" in worker.logs("starting another")
    assert started(remote) != first
    remote.out("go")
    assert future.result() == "once"
    assert [found[3] for found in remote.read_all()] == ["once"] and not remote.inspect()["claims"]


def test_a_paused_workers_late_result_does_not_count(tasks, remote, work):
    worker, future = work("app:tasks", "-p", "2"), tasks.named("pauses_once").submit()
    assert future.result() == "in time"
    os.kill(remote.in_("paused", int)[1], signal.SIGCONT)
    worker.logs("does not count")
    assert [found[3] for found in remote.read_all()] == ["in time"]


def test_a_task_that_kills_its_workers_is_given_up_and_the_rest_go_on(tasks, work):
    work("app:tasks", "-p", "1")
    poison, squares = tasks.named("crash").submit(), tasks.named("square").map(range(50))
    assert "vanished" in str(poison.exception()) and list(squares) == [n * n for n in range(50)]


def test_a_task_that_holds_the_gil_for_three_leases_keeps_its_claim(tasks, work):
    work("app:tasks", "-p", "2")
    assert tasks.named("hog").submit().result() == "kept"


def test_a_task_that_is_stuck_in_c_ends_with_its_process(tasks, work):
    worker, future = work("app:tasks", "-p", "1"), tasks.named("stuck").submit()
    worker.logs("in stuck")
    worker.logs("starting another")
    assert "ran out of time" in str(future.exception())


def test_a_task_may_have_processes_of_its_own(tasks, work):
    work("app:tasks", "-p", "1")
    assert tasks.named("pooled").submit().result() == (1, 2)
    assert tasks.named("forks").submit().result() == 3


@pytest.mark.parametrize(
    ("send", "number"), [(os.kill, signal.SIGTERM), (os.killpg, signal.SIGINT)]
)
def test_a_signal_lets_running_jobs_finish_and_starts_no_more(tasks, remote, work, send, number):
    worker = work("app:tasks", "-p", "1")
    running, _ = tasks.named("gated").submit(1), tasks.named("gated").submit(2)
    started(remote)
    send(worker.pid, number)
    worker.logs("stopping")
    remote.out("go")
    assert worker.succeeds() == "" and running.result() == 1
    assert remote.claim("task.v1", *[ts.ANY] * 5, timeout=0).attempt == 1


def test_a_second_signal_gives_running_jobs_back_at_no_cost(tasks, remote, work):
    worker = work("app:tasks", "-p", "2")
    tasks.named("gated").submit(1)
    started(remote)
    worker.terminate()
    worker.logs("stopping")
    worker.terminate()
    assert worker.end() == (1, "", "")
    assert remote.claim("task.v1", *[ts.ANY] * 5, timeout=0).attempt == 1


def test_a_shutdown_that_signals_every_process_costs_no_attempt(tasks, remote, work):
    worker = work("app:tasks", "-p", "1")
    tasks.named("shells_out").submit()
    started(remote)
    os.killpg(worker.pid, signal.SIGTERM)
    assert worker.end()[0] == 0
    assert remote.claim("task.v1", *[ts.ANY] * 5, timeout=0).attempt == 1


def test_workers_do_not_outlive_their_supervisor(tasks, remote, work):
    worker, future = work("app:tasks", "-p", "1"), tasks.named("gated").submit(1)
    child = started(remote)
    worker.kill()
    remote.out("go")
    assert future.result() == 1
    until(lambda: not is_running(child))


def test_workers_and_futures_wait_for_a_node_and_outlast_its_restart(own_node, work):
    node = own_node(on_disk=True)
    with ts.connect(lease=0.5, timeout=0.2) as space:
        square = ts.Tasks(space).named("square")
        early, values = square.submit(2), square.map([3])
        node.kill()
        worker = work("app:tasks", "-p", "1")
        worker.logs("waiting for a node")
        node = own_node(on_disk=True)
        assert (early.result(), list(values)) == (4, [9])
        node.kill()
        worker.logs("waiting for a node")
        own_node(on_disk=True)
        assert square.submit(4).result() == 16


@pytest.mark.parametrize(
    ("target", "source", "cause"),
    [
        ("nosuch:tasks", "", "there is no module 'nosuch'"),
        (":tasks", "", "names no module"),
        ("app:square", "", "give app:tasks"),
        ("other", "", "make one with tuplespace.Tasks"),
        ("other", "import nosuch", "ModuleNotFoundError: No module named 'nosuch'"),
        ("other", "def (", "SyntaxError"),
        ("other", "raise SystemExit(0)", "the module has ended its process"),
        ("other", "import tuplespace as ts; t = ts.Tasks(ts.Space())", "no other process"),
        ("other", "import tuplespace as ts; t = ts.Tasks(ts.connect())", "no tasks to serve"),
    ],
)
def test_a_mistake_is_reported_once_and_ends_the_command(
    remote, work, tmp_path, target, source, cause
):
    (tmp_path / "other.py").write_text(source)
    status, _, errors = work(target, "-p", "4").end()
    assert (status, errors.count(cause)) == (2, 1), errors


@pytest.mark.parametrize("moment", ["as it starts", "as it exits"])
def test_a_process_that_is_aborted_says_nothing(remote, python, tmp_path, moment):
    (tmp_path / "app.py").write_text(APP)
    program = python(
        """
        import atexit, multiprocessing
        from tuplespace._tasks.process import main

        if sys.argv[1] == "as it starts":
            signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGQUIT])
            signal.raise_signal(signal.SIGQUIT)
        else:
            atexit.register(signal.raise_signal, signal.SIGQUIT)
        ours, theirs = multiprocessing.Pipe(duplex=False)
        main("app", True, os.getppid(), theirs)
        """,
        moment,
    )
    assert program.end() == (103, "", "")
