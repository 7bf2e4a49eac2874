"""Running jobs, one after another. The library's queue counts attempts and buries."""

from __future__ import annotations

import asyncio
import contextlib
import faulthandler
import inspect
import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator, Mapping
from types import TracebackType
from typing import Any, NamedTuple, NoReturn

from .. import _native
from .._blocking import Space
from .._errors import (
    OUTAGE_PAUSE,
    OUTAGES,
    ClaimLost,
    Invalid,
    LeaseLost,
    LimitReached,
    Unavailable,
    as_reason,
    log,
    printable,
)
from .._native import Call, Hold, one_of
from . import tuples

# Between two looks at whether to stop.
_TICK = 0.1

_NAP = 0.002
_MAX_MISSES = 8

# How long after its time limit a task that ignores it ends with its process, and loses its job.
_KILL_AFTER = 1.0
_LOSE_AFTER = 2.0

# More than the system's timers can count to.
_FOREVER = 1e8


class Definition(NamedTuple):
    function: Callable[..., Any]
    attempts: int
    backoff: float
    time_limit: float | None
    expires: float


class TimeLimitExceeded(BaseException):
    """Raised in a task. It is no `Exception`, so that the task does not catch it by mistake."""


def _found(trying: Call[Hold | None]) -> Hold | None:
    """A try fails if one partition is down. The wait that follows tells whether all are."""
    try:
        return trying.outcome
    except Unavailable:
        return None


class _Naps:
    """Whether a worker that has run out of jobs sleeps for a moment before it waits for one.

    A job that finds its worker waiting takes two round trips more. Under a stream of short jobs a
    nap lets some gather. After each nap that gathers fewer than two, twice as many go untaken.
    """

    def __init__(self) -> None:
        self._jobs, self._misses, self._skips = 0, 0, 1
        self._has_napped = False

    def note_job(self) -> None:
        self._jobs += 1

    def take(self, then: Callable[[], Hold | None]) -> Hold | None:
        if self._has_napped and self._jobs < 2:
            self._skips, self._misses = 1 << self._misses, min(self._misses + 1, _MAX_MISSES)
        elif self._has_napped:
            self._misses = max(self._misses - 1, 0)
        self._jobs, self._has_napped = 0, not self._skips
        if self._skips:
            self._skips -= 1
            return None
        time.sleep(_NAP)
        return then()


class Worker:
    def __init__(
        self,
        space: Space,
        definitions: Mapping[str, Definition],
        should_stop: Callable[[], bool],
        *,
        owns_process: bool = False,
    ) -> None:
        if not definitions:
            raise Invalid("there are no tasks to serve: define them with @tasks.task")
        self._handle, self._definitions = space._native, dict(definitions)
        self._should_stop, self._owns_process = should_stop, owns_process
        self._process, self._was_cut_off = os.getpid(), False
        # A job of another name stays for a worker that knows it.
        self._jobs = (_native.Template(tuples.job(one_of(*definitions))),)
        self._wanted = (self._jobs, None, None)
        self._all = _native.Queue.matching(self._handle, self._jobs, (1, 0, None))
        self._queues = {name: self._queue(task) for name, task in definitions.items()}

    def _queue(self, task: Definition) -> _native.Queue:
        hold_for = None if task.time_limit is None else task.time_limit + _LOSE_AFTER
        settings = (task.attempts, task.backoff, hold_for)
        return _native.Queue.matching(self._handle, self._jobs, settings)

    def run(self, until_idle: bool) -> None:
        while not self._should_stop():
            try:
                # That would need all partitions, and any one may have jobs.
                if self._handle.partitions().outcome is None:
                    self._all.is_idle().run()
                    self._was_cut_off = False
                return self._serve(until_idle)
            except OUTAGES as error:
                if not self._was_cut_off:
                    log.warning("%s; waiting for a node", error)
                self._was_cut_off = True
                time.sleep(OUTAGE_PAUSE)

    def _serve(self, until_idle: bool) -> None:
        naps = _Naps()
        while claim := naps.take(self._try_claim) or self._wait(until_idle):
            while claim:
                naps.note_job()
                self._was_cut_off = False
                claim = self._end_and_claim(self._attempt(claim))

    def _try_claim(self) -> Hold | None:
        return None if self._should_stop() else _found(self._handle.try_claim(self._wanted))

    def _wait(self, until_idle: bool) -> Hold | None:
        """None once the worker is to end."""
        claiming = self._handle.claim(self._wanted, None, None)
        try:
            while not self._should_stop():
                if claiming.wait(_TICK):
                    return claiming.outcome
                if until_idle and self._all.is_idle().outcome:
                    break
            return None
        finally:
            claiming.cancel()

    def _end_and_claim(self, ending: Call[None] | None) -> Hold | None:
        """The end of one job and the claim of the next share a round trip, and a sync."""
        if ending is None or self._should_stop():
            self._end(ending)
            return None
        claiming = self._handle.try_claim(self._wanted)
        try:
            ending.begin()
            claiming.begin()
            self._end(ending)
            return None if self._should_stop() else _found(claiming)
        finally:
            claiming.cancel()

    def _end(self, ending: Call[None] | None) -> None:
        try:
            if ending is not None:
                ending.run()
        except (ClaimLost, LeaseLost):
            log.warning("a job has gone to another worker, so this run of it does not count")
        except LimitReached as error:
            log.warning("a job is a dead letter, since its result was refused: %s", error)

    def _attempt(self, claim: Hold) -> Call[None] | None:
        """Runs the job, and returns the call that ends it."""
        _, name, caller, number, arguments, options = claim.tuple
        task, id = self._definitions[name], tuples.Id(caller, number)
        try:
            job = self._queues[name].admit(claim).outcome
        except ClaimLost:
            return None
        if job is None:
            log.warning("%s %r is given up, since its attempts are spent", name, str(id))
            return None
        try:
            value = self._call(task, arguments, options)
        except KeyboardInterrupt:
            job.give_back().wait(1)
            raise
        except BaseException as error:  # noqa: BLE001 - it is the job's failure
            # Whoever stops a worker may have signalled the task's own processes too.
            if self._owns_process and self._should_stop():
                return job.give_back()
            reason = as_reason(error.with_traceback(_own_frames_dropped(error)))
            what = f"attempt {job.attempt} of {task.attempts} at {name} {str(id)!r}"
            log.warning("%s failed:\n%s", what, printable(reason))
            return job.fail(reason, False)
        try:
            return job.complete([(tuples.RESULT, *id, value)], task.expires)
        except (TypeError, LimitReached) as error:
            # It has succeeded, and so must not run again.
            reason = f"the task's value cannot be stored: {as_reason(error.with_traceback(None))}"
            log.warning("%s %r is a dead letter: %s", name, str(id), printable(reason))
            return job.fail(reason, True)

    def _call(self, task: Definition, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
        try:
            with _UNLIMITED if task.time_limit is None else self._limited(task.time_limit):
                value = task.function(*arguments, **options)
                value = asyncio.run(value) if inspect.iscoroutine(value) else value
        except BaseException as error:
            self._end_if_forked(error)
            raise
        self._end_if_forked(SystemExit())
        return value

    def _end_if_forked(self, error: BaseException) -> None:
        """A child that the task has forked must not go on as a second worker."""
        if os.getpid() == self._process:
            return
        status = (error.code or 0) if isinstance(error, SystemExit) else None
        if not isinstance(status, int):
            traceback.print_exception(error)
        sys.stdout.flush()
        os._exit(status if isinstance(status, int) else 1)

    @contextlib.contextmanager
    def _limited(self, limit: float) -> Iterator[None]:
        def interrupt(*_: object) -> NoReturn:
            raise TimeLimitExceeded(f"the task has run for more than {limit:g} s")

        with contextlib.ExitStack() as undo:
            if self._owns_process and limit < _FOREVER:
                # Its thread needs no GIL, so this ends a task that is stuck in C.
                faulthandler.dump_traceback_later(limit + _KILL_AFTER, exit=True, file=2)
                undo.callback(faulthandler.cancel_dump_traceback_later)
            if threading.current_thread() is threading.main_thread() and limit < _FOREVER:
                undo.callback(
                    signal.signal, signal.SIGALRM, signal.signal(signal.SIGALRM, interrupt)
                )
                undo.callback(signal.setitimer, signal.ITIMER_REAL, 0)
                signal.setitimer(signal.ITIMER_REAL, limit)
            yield


_UNLIMITED = contextlib.nullcontext()


def _own_frames_dropped(error: BaseException) -> TracebackType | None:
    """The error's traceback, from the task's own frame on."""
    trace = error.__traceback__
    while trace is not None and trace.tb_frame.f_code.co_filename == __file__:
        trace = trace.tb_next
    return trace
