"""Keeping several worker processes running. It never imports the tasks itself."""

from __future__ import annotations

import contextlib
import multiprocessing
import os
import signal
import time
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess

from .._errors import log
from . import process
from .process import ABORT_SIGNAL, DONE, STOP_SIGNALS, UNFIT

_TICK = 0.05

# Before a process that could not load its tasks is started again.
_RESTART_PAUSE = 1.0

# How long a process has to give its job back, once it is told to abort.
_ABORT_TIME = 2.0


class Supervisor:
    def __init__(self, target: str, count: int, until_idle: bool) -> None:
        self._target, self._count, self._until_idle = target, count, until_idle
        self._running: dict[BaseProcess, Connection] = {}
        self._signals = 0
        self._has_loaded = False
        self._next_start = 0.0

    def run(self) -> int:
        """Returns the command's exit status."""
        for number in (*STOP_SIGNALS, ABORT_SIGNAL):
            signal.signal(number, self._note_signal)
        # A parent that ignores this would have the system discard every exit status.
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        while self._count and not self._signals:
            # One goes first, so that a mistake in the module is reported once.
            wanted = self._count if self._has_loaded else 1
            while len(self._running) < wanted and time.monotonic() >= self._next_start:
                self._start()
            time.sleep(_TICK)
            if not self._tend():
                return 2
        return self._stop()

    def _note_signal(self, number: int, _: object) -> None:
        self._signals += 2 if number == ABORT_SIGNAL else 1

    def _start(self) -> None:
        # A new interpreter shares no lock, thread or connection with any other.
        context = multiprocessing.get_context("spawn")
        ready, theirs = context.Pipe(duplex=False)
        arguments = (self._target, self._until_idle, os.getpid(), theirs)
        child = context.Process(target=process.main, args=arguments)
        # Starting this helper unblocks signals, so it must not be left to the first child's start.
        resource_tracker.ensure_running()
        # The child unblocks them once it has its handlers.
        before = signal.pthread_sigmask(signal.SIG_BLOCK, (*STOP_SIGNALS, ABORT_SIGNAL))
        try:
            child.start()
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)
        theirs.close()
        self._running[child] = ready

    def _tend(self) -> bool:
        """Sees to the processes that have loaded or ended. False if the tasks cannot be served."""
        for child, ready in list(self._running.items()):
            status = child.exitcode
            if not self._has_loaded and ready.poll():
                with contextlib.suppress(EOFError):
                    names = ready.recv_bytes().decode()
                    log.info("serving %s with %d processes", names, self._count)
                    self._has_loaded = True
            if status is None:
                continue
            self._running.pop(child).close()
            if self._signals:
                continue
            if not self._has_loaded:
                if status != UNFIT:
                    log.error("the module has ended its process, %s", _describe(status))
                return False
            if status == DONE and self._until_idle:
                self._count -= 1
                continue
            log.warning("process %d has ended, %s; starting another", child.pid, _describe(status))
            if status == UNFIT:
                self._next_start = time.monotonic() + _RESTART_PAUSE
        return True

    def _stop(self) -> int:
        if self._running:
            self._tell(signal.SIGTERM)
            log.info("stopping once the running jobs have ended; a second signal gives them back")
        while self._running and self._signals < 2:
            time.sleep(_TICK)
            self._tend()
        if not self._running:
            return 0
        self._tell(ABORT_SIGNAL)
        deadline = time.monotonic() + _ABORT_TIME
        for child in self._running:
            child.join(max(0, deadline - time.monotonic()))
            child.kill()
            child.join()
        return 1

    def _tell(self, number: int) -> None:
        for child in self._running:
            # Until it has been waited for, its id cannot be another process's.
            if child.pid is not None and child.exitcode is None:
                os.kill(child.pid, number)


def _describe(status: int) -> str:
    return f"with status {status}" if status >= 0 else f"killed by signal {-status}"
