"""Tasks, with workers on threads of the test's own process."""

import asyncio
import concurrent.futures
import gc
import queue
import signal
import sys
import threading
import time
from datetime import timedelta

import numpy as np
import pytest
from conftest import until, waiting

import tuplespace as ts


def nested(levels):
    return [nested(levels - 1)] if levels else 0


@pytest.fixture
def tasks(space):
    return ts.Tasks(space)


@pytest.fixture
def serve():
    stop, threads = threading.Event(), []

    def serve(tasks):
        def work():
            try:
                tasks.work(stop=stop)
            except ts.Closed:
                pass

        threads.append(threading.Thread(target=work))
        threads[-1].start()

    yield serve
    stop.set()
    for thread in threads:
        thread.join()


def test_futures_work_with_the_standard_library(tasks, serve):
    @tasks.task
    def power(base, exponent=2):
        """Its own docstring."""
        return base**exponent

    futures = [power.submit(number) for number in range(20)]
    assert concurrent.futures.wait(futures, timeout=0).done == set()
    called = queue.Queue()
    power.submit(2, exponent=10).add_done_callback(lambda future: called.put(future.result()))
    gc.collect()
    serve(tasks)
    serve(tasks)
    done = [future.result() for future in concurrent.futures.as_completed(futures)]
    assert sorted(done) == [number**2 for number in range(20)] and called.get() == 1024
    assert (power(3), power.name, power.__doc__) == (9, "power", "Its own docstring.")


def test_map_keeps_the_order_and_leaves_nothing(tasks, serve):
    divide = tasks.task(name="divide", attempts=1)(lambda a, b: a // b)
    with pytest.raises(TimeoutError):
        next(tasks.named("unserved").map([1], timeout=0.01))
    tasks.space.in_()
    serve(tasks)
    serve(tasks)
    assert list(divide.map(range(1000), [3] * 999)) == [number // 3 for number in range(999)]
    assert tasks.space.count() == 0
    values = divide.map([4, 4, 4], [2, 0, 1])
    assert next(values) == 2
    with pytest.raises(ts.TaskError, match="ZeroDivisionError"):
        next(values)
    assert list(values) == [4]
    with pytest.raises(TypeError, match="had submitted 300 jobs"):
        divide.map([*range(300), {1}], range(1, 999))


def test_a_map_may_be_larger_than_a_request_and_than_a_reply(remote):
    tasks = ts.Tasks(remote)
    echo = tasks.task(name="echo")(lambda block: block)
    values = echo.map(np.full(1 << 17, float(number)) for number in range(70))
    tasks.work(until_idle=True)
    assert [block[0] for block in values] == list(range(70))


def test_a_failure_is_retried_and_then_raised_with_its_traceback(tasks):
    runs = []

    @tasks.task(attempts=3, backoff=0.001)
    def flaky(succeeds_at):
        runs.append(succeeds_at)
        if runs.count(succeeds_at) < succeeds_at:
            raise SystemExit("not \udc80 yet")
        return "done"

    mended, hopeless = flaky.submit(3), flaky.submit(4)
    tasks.work(until_idle=True)
    assert mended.result() == "done" and sorted(runs) == [3, 3, 3, 4, 4, 4]
    lines = hopeless.exception().traceback.splitlines()
    assert "in flaky" in lines[1] and lines[-1] == "SystemExit: not \\udc80 yet"


@pytest.mark.parametrize(
    ("value", "cause"), [({1}, "{1}"), (bytes(9 << 20), "tuple_bytes")], ids=["a set", "too large"]
)
def test_a_success_whose_value_cannot_be_stored_is_not_run_again(tasks, value, cause):
    runs = []
    future = tasks.task(name="t", backoff=0)(lambda: runs.append(1) or value).submit()
    tasks.work(until_idle=True)
    assert cause in str(future.exception()) and runs == [1]


def test_a_delayed_job_waits_and_a_waiting_one_can_be_cancelled(tasks):
    runs = []
    note = tasks.task(name="note")(runs.append)
    never, soon, withdrawn = note.submit_after(3600, 1), note.submit_after(0.01, 2), note.submit(3)
    assert withdrawn.cancel() and not never.cancel()
    assert concurrent.futures.wait([withdrawn]).done == {withdrawn}
    until(lambda: tasks.work(until_idle=True) or soon.done())
    assert runs == [2] and not soon.cancel() and not tasks.future(never.id).done()


def test_anybody_finds_a_result_by_its_id_until_it_expires_or_is_forgotten(tasks):
    lasting, brief = tasks.task(name="a")(abs), tasks.task(name="b", expires=0.01)(abs)
    ids = lasting.submit(-1).id, brief.submit(-2).id
    others = ts.Tasks(tasks.space)
    early = others.future(ids[0])
    tasks.work(until_idle=True)
    assert early.result() == 1 and ts.Tasks(tasks.space).future(ids[0]).result(timeout=0) == 1
    early.forget()
    until(lambda: tasks.space.count() == 0)
    for id in (*ids, "unknown.1"):
        assert isinstance(others.future(id).exception(timeout=0), ts.ResultExpired)
    with pytest.raises(ValueError, match="not the id"):
        others.future("nonsense")


def test_no_future_waits_for_ever_for_a_job_that_was_removed(tasks):
    futures, values = [tasks.named("t").submit() for _ in range(200)], tasks.named("t").map([1])
    tasks.space.take_up_to(1000)
    assert {type(future.exception()) for future in futures} == {ts.ResultExpired}
    with pytest.raises(ts.ResultExpired):
        next(values)


def test_a_future_that_is_waited_for_is_looked_after_before_those_ahead_of_it(tasks):
    futures = [tasks.named("t").submit(number) for number in range(1000)]
    with pytest.raises(ts.Timeout, match="is a worker running"):
        futures[-1].result(timedelta(0))
    tasks.space.in_("task.v1", "t", str, int, (999,), {})
    assert isinstance(futures[-1].exception(), ts.ResultExpired)


def test_a_callback_may_exit_or_wait_for_another_future(tasks, serve, caplog):
    negate, chained = tasks.task(name="negate")(lambda number: -number), queue.Queue()
    negate.submit(0).add_done_callback(sys.exit)
    negate.submit(1).add_done_callback(
        lambda one: chained.put(negate.submit(one.result()).result())
    )
    serve(tasks)
    assert chained.get() == 1 and "callback has failed" in caplog.text


def test_a_map_loses_no_result_when_contact_is_lost_during_a_fetch(own_node):
    node = own_node()
    with ts.connect(lease=0.5) as space:
        tasks, lease = ts.Tasks(space), space.lease()
        values = tasks.task(abs).map(range(300))
        tasks.work(until_idle=True)
        node.send_signal(signal.SIGSTOP)
        with concurrent.futures.ThreadPoolExecutor() as threads:
            got = threads.submit(list, values)
            lease.wait_until_lost()
            node.send_signal(signal.SIGCONT)
            assert got.result() == list(range(300))


def test_closing_the_space_fails_its_futures(tasks):
    future = tasks.named("t").submit()
    tasks.space.close()
    assert isinstance(future.exception(), ts.Closed)


def test_futures_that_are_dropped_cost_nothing_for_long(remote):
    task = ts.Tasks(remote).named("t")
    future = task.submit()
    until(lambda: remote.inspect()["watches"] == 2)
    del future
    until(lambda: remote.inspect()["watches"] == 0)
    assert remote.count() == 1


def test_results_that_come_faster_than_they_are_read_all_arrive(remote):
    tasks, gate = ts.Tasks(remote), threading.Event()
    large = tasks.task(name="large")(lambda number: np.full(1 << 19, float(number)))
    futures = [large.submit(number) for number in range(30)]
    # The thread that brings results is held up, and its watch falls 32 MiB behind.
    concurrent.futures.Future.add_done_callback(futures[0], lambda _: gate.wait())
    waiting(remote, 2)
    tasks.work(until_idle=True)
    gate.set()
    assert [future.result()[0] for future in futures] == list(range(30))


def test_a_worker_leaves_the_jobs_that_it_does_not_know(tasks):
    unknown, known = tasks.named("newer").submit(), tasks.task(abs).submit(-1)
    tasks.work(until_idle=True)
    assert known.result() == 1 and not unknown.done()
    assert tasks.space.claim("task.v1", "newer", *[ts.ANY] * 4).attempt == 1


def test_tasks_and_their_callers_may_be_coroutines(tasks, serve):
    @tasks.task
    async def slow(number):
        return await asyncio.sleep(0, number)

    async def main():
        future = await slow.submit_async(5)
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(future, 0.01)
        serve(tasks)
        return await future

    assert asyncio.run(main()) == 5


def test_a_task_on_the_main_thread_is_stopped_at_its_time_limit(tasks):
    @tasks.task(attempts=1, time_limit=0.05)
    def stubborn():
        while True:
            try:
                time.sleep(60)
            except Exception:  # noqa: BLE001, S110
                pass

    future = stubborn.submit()
    tasks.work(until_idle=True)
    assert "time.sleep(60)" in str(future.exception()) and "0.05 s" in str(future.exception())


def test_a_task_that_cannot_be_stopped_loses_its_job_and_only_one_result_appears(remote, serve):
    tasks, runs, gate = ts.Tasks(remote), [], threading.Event()

    @tasks.task(time_limit=0.01)
    def stuck_once():
        runs.append(len(runs))
        return gate.wait() and "late" if runs == [0] else "in time"

    future = stuck_once.submit()
    serve(tasks)
    serve(tasks)
    assert future.result() == "in time"
    gate.set()
    until(lambda: len([each for each in remote.inspect()["waiters"] if "claim" in each]) == 2)
    assert [result[3] for result in remote.read_all()] == ["in time"]


@pytest.mark.parametrize(
    ("mistake", "error", "cause"),
    [
        (lambda tasks: tasks.task(abs).submit(), TypeError, "'abs': missing"),
        (lambda tasks: tasks.task(abs).submit(object()), TypeError, "cannot be a field"),
        (lambda tasks: tasks.task(abs).submit(bytes((8 << 20) - 220)), ts.LimitReached, "large"),
        (lambda tasks: tasks.task(abs).submit(nested(62)), ts.LimitReached, "nesting"),
        (lambda tasks: tasks.future(5), ValueError, "not the id"),
        (lambda tasks: tasks.task(abs).map([1], [2]), TypeError, "too many"),
        (lambda tasks: [tasks.task(abs), tasks.task(abs)], ValueError, "two tasks named 'abs'"),
        (lambda tasks: tasks.task(lambda: 1), ValueError, "needs a name"),
        (lambda tasks: tasks.task("name"), TypeError, "give name="),
        (lambda tasks: tasks.task(attempts=0), ValueError, "attempts"),
        (lambda tasks: tasks.task(expires=0), ValueError, "expires"),
        (lambda tasks: tasks.work(), ValueError, "no tasks"),
        (lambda tasks: ts.Tasks("host:7401"), TypeError, "needs a space"),
    ],
)
def test_a_mistake_is_named_and_puts_nothing(mistake, error, cause):
    tasks = ts.Tasks(ts.Space())
    with pytest.raises(error, match=cause):
        mistake(tasks)
    assert tasks.space.count() == 0


def test_the_tuples_are_those_of_version_1(remote):
    tasks = ts.Tasks(remote)
    tasks.task(name="round", attempts=1)(round)
    remote.out("task.v1", "round", "me", 0, (1.26,), {"ndigits": 1})
    remote.out("task.v1", "round", "me", 1, (), {})
    tasks.work(until_idle=True)
    assert remote.inp("task.v1.result", "me", 0, 1.3)
    assert remote.inp("dead", ("task.v1", "round", "me", 1, (), {}), str)
    caller, number = tasks.named("t").submit(1, a=2).id.split(".")
    assert remote.read_all() == [("task.v1", "t", caller, int(number), (1,), {"a": 2})]
