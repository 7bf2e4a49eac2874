"""Queues and tasks in a partitioned space."""

import os
import subprocess

import pytest
from conftest import DEADLINE, NAMES

import tuplespace as ts


@pytest.fixture
def wide(node, linda, monkeypatch):
    name = next(NAMES)
    monkeypatch.setenv("LINDA_NODES", node.address)
    monkeypatch.setenv("LINDA_SPACE", name)
    create = [linda, "space", "create", name, "--partitions", "4", "--key", "1"]
    subprocess.run(create, check=True, capture_output=True, timeout=DEADLINE)
    with ts.connect() as space:
        yield space


def test_tuples_spread_by_their_keys_and_one_handle_finds_them_all(wide, node):
    assert (wide.partitions(), ts.Space().partitions()) == (4, None)
    wide.out_each(("job", n) for n in range(40))
    for nth in range(4):
        with node.connect(f"{os.environ['LINDA_SPACE']}/{nth}") as partition:
            assert 0 < partition.count("job", int) < 40
    assert sorted(wide.in_("job", int) for _ in range(40)) == [("job", n) for n in range(40)]


def test_what_needs_one_instant_is_refused(wide):
    with pytest.raises(ts.Invalid, match="partitioned"):
        wide.out_all(("job", n) for n in range(40))
    with pytest.raises(ts.Invalid, match="partitioned"), wide.lock("printer"):
        pass
    assert wide.count("job", int) == 0


def test_a_queue_runs_each_job_once(wide):
    queue = wide.queue("square")
    for n in range(20):
        queue.add(n)
    for _ in range(20):
        with queue.next_job(timeout=DEADLINE) as job:
            job.finish(("done", job.value**2))
    assert sorted(wide.read_all("done", int)) == [("done", n * n) for n in range(20)]


def test_tasks_return_their_results_and_failures(wide):
    tasks = ts.Tasks(wide)

    @tasks.task(attempts=1)
    def invert(n):
        return 1 / n

    futures = [invert.submit(n) for n in (1, 2, 0)]
    tasks.work(until_idle=True)
    assert [future.result(timeout=DEADLINE) for future in futures[:2]] == [1, 0.5]
    with pytest.raises(ts.TaskError, match="ZeroDivisionError"):
        futures[2].result(timeout=DEADLINE)


@pytest.mark.parametrize("key", [[], ["--key", "1"]])
def test_a_map_gives_its_results_in_order_and_leaves_none(node, linda, key):
    name = next(NAMES)
    create = [linda, "space", "create", name, "--partitions", "4", "--nodes", node.address, *key]
    subprocess.run(create, check=True, capture_output=True, timeout=DEADLINE)
    with node.connect(name) as space:
        tasks = ts.Tasks(space)
        results = tasks.task(abs).map(range(-300, 0))
        tasks.work(until_idle=True)
        assert (list(results), space.count()) == (list(range(300, 0, -1)), 0)


def test_tasks_go_on_while_a_partition_is_down(linda, start, python, monkeypatch):
    def serve(folder):
        program = start(linda, "serve", "--listen", "127.0.0.1:0", "--data", folder)
        return program, program.logs("listening on ").split()[-1]

    (_, home), (east, address) = serve("home"), serve("east")
    monkeypatch.setenv("LINDA_NODES", home)
    start(linda, "group", "add", "east", address).wait(DEADLINE)
    assert start(linda, "space", "create", "default", "--partitions", "2").wait(DEADLINE) == 0
    east.kill()
    with pytest.raises(ts.Unavailable, match="east"):
        ts.connect(space="default/1", timeout=1)
    python("tasks = ts.Tasks(ts.connect(timeout=1)); tasks.task(abs); tasks.work()")
    with ts.connect(timeout=1) as space:
        task = ts.Tasks(space).task(abs)
        assert task.submit(-1).result(timeout=DEADLINE) == 1
        assert list(task.map([-2, -3], timeout=DEADLINE)) == [2, 3]
