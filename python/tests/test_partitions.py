"""Queues and tasks in a partitioned space."""

import os
import subprocess

import pytest

import tuplespace as ts

from conftest import DEADLINE, NAMES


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
