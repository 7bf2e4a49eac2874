"""Python beside the `linda` command."""

import os
import re

import pytest
from conftest import ROOT, waiting

import tuplespace as ts

# The first test's fixture may have to build it.
pytestmark = pytest.mark.timeout(func_only=True)


@pytest.mark.parametrize(
    ("ours", "flags", "excludes"),
    [
        (lambda space: space.lock("l"), [], True),
        (lambda space: space.lock("l"), ["--shared"], True),
        (lambda space: space.lock("l", shared=True), [], True),
        (lambda space: space.lock("l", shared=True), ["--shared"], False),
        (lambda space: space.rwlock("l").read(), [], True),
        (lambda space: space.rwlock("l").write(), ["--shared"], True),
        (lambda space: space.semaphore("l", 1), ["--permits", "1"], True),
        (lambda space: space.semaphore("l", 2), ["--permits", "2"], False),
    ],
)
def test_the_locks_are_those_of_the_shell(remote, start, linda, ours, flags, excludes):
    with ours(remote):
        assert (
            start(linda, "lock", "l", *flags, "--timeout", "0s", "--", "true").end()[0] == excludes
        )
    start(linda, "lock", "l", *flags, "--", "sh", "-c", "echo held; read cue").line()
    assert (ours(remote).try_acquire() is None) == excludes


def test_the_barrier_and_the_queue_are_those_of_the_shell(remote, start, linda):
    party = start(linda, "barrier", "b", "--parties", "2")
    waiting(remote)
    assert remote.barrier("b", 2).arrive().is_leader and party.end()[0] == 0
    start(linda, "out", "--tag", "mail", "ann").succeeds()
    remote.queue("mail").next_job().bury("no such user")
    assert start(linda, "revive", '("mail", ?)').succeeds() == "1\n"
    echo = ["sh", "-c", 'echo "[\\"sent\\", \\"$LINDA_1\\"]"']
    start(linda, "work", '("mail", ?)', "--idle-exit", "--", *echo).succeeds()
    assert remote.inp("sent", str) == ("sent", "ann")


def test_a_shell_worker_serves_a_task_as_the_docs_show(remote, start, linda, tmp_path):
    docs = (ROOT / "docs/python.md").read_text()
    (script,) = [
        block for block in re.findall(r"```sh\n(.*?)```", docs, re.DOTALL) if "task.v1" in block
    ]
    double = ts.Tasks(remote).named("double")
    good, bad = double.submit(21), double.submit(-1)
    start("sh", "-c", script, env=os.environ | {"PATH": f"{linda.parent}:{os.environ['PATH']}"})
    assert good.result() == 42 and "is negative" in str(bad.exception())
