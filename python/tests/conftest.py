"""Nodes and processes for the tests. Each listens on loopback only, and ends with its test."""

import itertools
import os
import random
import select
import signal
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import hypothesis
import pytest

import tuplespace as ts

ROOT = Path(__file__).resolve().parents[2]
SEED = int(os.environ.get("SEED", random.randrange(1 << 32)))
DEADLINE = 30

# A shell has its background jobs ignore Ctrl-C, and the tests' programs would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)

hypothesis.settings.register_profile("here", database=None, deadline=None)
hypothesis.settings.load_profile("here")


def pytest_report_header():
    return f"SEED={SEED}"


def until(condition):
    """For what no operation can wait on. Returns the condition's value."""
    deadline = time.monotonic() + DEADLINE
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.005)
    return value


def waiting(space, count=1):
    until(lambda: len(space.inspect()["waiters"]) == count)


class Program(subprocess.Popen):
    def __init__(self, arguments, **options):
        pipes = {name: subprocess.PIPE for name in ("stdin", "stdout", "stderr")}
        super().__init__(arguments, bufsize=0, start_new_session=True, **pipes, **options)

    def line(self, stream=None):
        stream = stream or self.stdout
        assert select.select([stream], [], [], DEADLINE)[0], "it said nothing"
        line = stream.readline()
        assert line, self.communicate(timeout=DEADLINE)[1].decode()
        return line.decode().rstrip("\n")

    def logs(self, text):
        while text not in (line := self.line(self.stderr)):
            pass
        return line

    def cue(self):
        self.stdin.write(b"\n")

    def end(self):
        """Its status, and the rest of its output and errors."""
        output, errors = self.communicate(timeout=DEADLINE)
        return self.returncode, output.decode(), errors.decode()

    def succeeds(self):
        status, output, errors = self.end()
        assert (status, errors) == (0, "")
        return output


@pytest.fixture(scope="session", autouse=True)
def home(tmp_path_factory):
    """Keeps the tests from the user's own credentials and settings."""
    folder = tmp_path_factory.mktemp("home")
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("LINDA_")]:
            patch.delenv(name)
        patch.setenv("XDG_CONFIG_HOME", str(folder))
        yield folder


@pytest.fixture(scope="session")
def node(home):
    with ts.serve("127.0.0.1:0", socket=home / "socket") as node:
        yield node


NAMES = (f"test-{number}" for number in itertools.count())


@pytest.fixture
def remote(node, monkeypatch):
    """A new space by QUIC. The variables lead the test's programs to it too."""
    monkeypatch.setenv("LINDA_NODES", node.address)
    monkeypatch.setenv("LINDA_SPACE", next(NAMES))
    with ts.connect() as space:
        yield space


@pytest.fixture(params=["in one process", "by QUIC", "by the socket"])
def space(request):
    if request.param == "by QUIC":
        yield request.getfixturevalue("remote")
        return
    is_local = request.param == "in one process"
    with ts.Space() if is_local else request.getfixturevalue("node").connect(next(NAMES)) as space:
        yield space


@pytest.fixture
def start(tmp_path):
    programs = []

    def start(*arguments, **options):
        programs.append(Program([str(each) for each in arguments], cwd=tmp_path, **options))
        return programs[-1]

    yield start
    for program in programs:
        # Until it has been waited for, the id of its group cannot be another's.
        if program.returncode is None:
            os.killpg(program.pid, signal.SIGKILL)
        with program:
            pass


@pytest.fixture
def python(start):
    def python(source, *arguments):
        head = "import asyncio, os, signal, sys, threading, time, tuplespace as ts\n"
        return start(sys.executable, "-u", "-c", head + textwrap.dedent(source), *arguments)

    return python


@pytest.fixture
def own_node(python, monkeypatch, tmp_path):
    """Starts a node in a process of its own, and again at the same address if called again."""
    address = "127.0.0.1:0"

    def own_node(on_disk=False):
        nonlocal address
        data = "data" if on_disk else None
        program = python(f"print(ts.serve({address!r}, data={data!r}).address); input()")
        address = program.line()
        monkeypatch.setenv("LINDA_NODES", address)
        return program

    return own_node


@pytest.fixture(scope="session")
def linda():
    """The command that `LINDA` names, or else this checkout's."""
    if "LINDA" in os.environ:
        return Path(os.environ["LINDA"]).resolve()
    subprocess.run(["cargo", "build", "--locked", "-p", "tuplespace-node"], cwd=ROOT, check=True)
    return ROOT / os.environ.get("CARGO_TARGET_DIR", "target") / "debug/linda"
