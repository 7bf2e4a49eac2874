"""One of the processes of `python -m tuplespace work`."""

from __future__ import annotations

import importlib
import logging
import os
import signal
import sys
import time
import traceback
from multiprocessing.connection import Connection
from typing import NoReturn

from .._errors import OUTAGE_PAUSE, Denied, Error, Unavailable, log
from .registry import Tasks
from .worker import Worker

# Its exit statuses. A task that ends its own process is unlikely to choose one of these.
UNFIT = 102
DONE = 103

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
ABORT_SIGNAL = signal.SIGQUIT


class BadTarget(Exception):
    """The command's argument names no tasks."""


def show_log() -> None:
    """Unless the program has set up logging itself."""
    if not log.hasHandlers():
        handler = logging.StreamHandler()
        handler.setFormatter(logging.Formatter("tuplespace: %(message)s"))
        log.addHandler(handler)
        log.setLevel(logging.INFO)
        log.propagate = False


def load(target: str) -> Tasks:
    """Imports `MODULE:NAME`. The module may be given as its file, and the name left out."""
    module, _, name = target.partition(":")
    if module.endswith(".py") or os.sep in module:
        folder, file = os.path.split(os.path.abspath(module))
        module = file.removesuffix(".py")
        sys.path.insert(0, folder)
    if not module or module.startswith("."):
        raise BadTarget(f"{target!r} names no module: give one such as myapp:tasks")
    try:
        members = vars(importlib.import_module(module))
    except ModuleNotFoundError as error:
        if not f"{module}.".startswith(f"{error.name}."):
            raise
        raise BadTarget(
            f"there is no module {module!r} in {sys.path[0]!r} or on the path"
        ) from None
    found = {key: value for key, value in members.items() if isinstance(value, Tasks)}
    if not name and len(found) == 1:
        return found.popitem()[1]
    if name not in found:
        known = " or ".join(f"{module}:{key}" for key in found)
        hint = f"give {known}" if found else "make one with tuplespace.Tasks(space)"
        raise BadTarget(
            f"{target!r} is not one set of tasks in {members.get('__file__')!r}: {hint}"
        )
    return found[name]


class Process:
    def __init__(self, supervisor: int) -> None:
        self._supervisor, self._was_signalled = supervisor, False
        self.is_ending = False

    def should_stop(self) -> bool:
        return self._was_signalled or os.getppid() != self._supervisor

    def catch_signals(self) -> None:
        def stop(*_: object) -> None:
            self._was_signalled = True

        def abort(*_: object) -> None:
            # Only once, so that it cannot interrupt the giving back of a job, or the exit.
            if not self.is_ending:
                self.is_ending = True
                raise KeyboardInterrupt

        def restore() -> None:
            # Or else a task's own pool of processes could not end them.
            signal.signal(signal.SIGINT, signal.default_int_handler)
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            signal.signal(ABORT_SIGNAL, signal.SIG_DFL)

        for number in STOP_SIGNALS:
            signal.signal(number, stop)
        signal.signal(ABORT_SIGNAL, abort)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, (*STOP_SIGNALS, ABORT_SIGNAL))
        os.register_at_fork(after_in_child=restore)

    def load_patiently(self, target: str, until_idle: bool) -> Tasks:
        """A module connects as it is imported, and its node may have yet to start."""
        has_said = False
        while not self.should_stop():
            try:
                return load(target)
            except (Unavailable, Denied) as error:
                # The first node of a user's makes the credentials. What is in use is `serve`'s.
                is_early = isinstance(error, Unavailable) or "no credentials" in str(error)
                may_pass = is_early and "in use" not in str(error)
                if until_idle or not may_pass:
                    raise
                if not has_said:
                    print(f"tuplespace: {error}; waiting for a node", file=sys.stderr)
                has_said = True
                time.sleep(OUTAGE_PAUSE)
        sys.exit(DONE)


def main(target: str, until_idle: bool, supervisor: int, ready: Connection) -> NoReturn:
    """Sends the names of its tasks to `ready` once it has them."""
    process = Process(supervisor)
    try:
        try:
            process.catch_signals()
            status = _serve(process, target, until_idle, ready)
        finally:
            process.is_ending = True
    except KeyboardInterrupt:
        status = DONE
    sys.exit(status)


def _serve(process: Process, target: str, until_idle: bool, ready: Connection) -> int:
    try:
        tasks = process.load_patiently(target, until_idle)
        if tasks.space._settings is None:
            raise BadTarget("these tasks are on a Space() that no other process can reach")
        worker = Worker(tasks.space, tasks._definitions, process.should_stop, owns_process=True)
        show_log()
        ready.send_bytes(", ".join(tasks._definitions).encode())
        ready.close()
        worker.run(until_idle)
    except (BadTarget, Error) as error:
        print(f"tuplespace: {error}", file=sys.stderr)
        return UNFIT
    except Exception:  # noqa: BLE001 - it is shown, and only the status is ours
        traceback.print_exc()
        return UNFIT
    return DONE
