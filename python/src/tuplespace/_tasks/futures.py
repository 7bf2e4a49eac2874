"""Futures of tasks, and the thread that brings their results.

Results are read and not taken, so that any process can ask for one by its id until it expires.
"""

from __future__ import annotations

import asyncio
import concurrent.futures
import os
import threading
import weakref
from collections.abc import Callable, Coroutine, Generator
from datetime import timedelta
from typing import Any, NoReturn, TypeVar

from .. import aio
from .._blocking import Space
from .._calls import Fields, Seconds
from .._errors import OUTAGE_PAUSE, OUTAGES, Denied, Error, Lagged, LimitReached, Timeout
from .._native import ANY, Matcher, between, one_of
from . import tuples
from .callbacks import Callbacks
from .tuples import Ending, Id

T = TypeVar("T")

# Between two looks for a job that has gone without a result.
_AUDIT_PAUSE = 1.0

# While the program goes on submitting, results gather for this long, and so share a round trip.
_GATHER = 0.005

_MAX_RANGES = 64
_PASSING = (*OUTAGES, Lagged, LimitReached)


class Future(concurrent.futures.Future[T]):
    """The result of a task, for `concurrent.futures.wait` and `as_completed` too. It can be awaited.

    `result` raises `TaskError` if the task has failed for good, and `ResultExpired` if its job and
    its result are both gone. The job goes on whatever becomes of this object or this process.
    """

    def __init__(self, collector: Collector, id: Id) -> None:
        super().__init__()
        self._collector, self._id = collector, id
        # Whether its job must be in the space, unless it has ended.
        self._is_out = False

    @property
    def id(self) -> str:
        """What `Tasks.future` needs to find this result, in any process."""
        return str(self._id)

    def result(self, timeout: Seconds | None = None) -> T:
        """Waits for the task's value. Raises `Timeout`, which is a `TimeoutError`."""
        self.exception(timeout)
        return super().result()

    def exception(self, timeout: Seconds | None = None) -> BaseException | None:
        """As `result`, but returns the error, or None."""
        self._refuse_if_inherited()
        seconds = timeout.total_seconds() if isinstance(timeout, timedelta) else timeout
        self._collector.awaited.add(self._id)
        try:
            return super().exception(seconds)
        except TimeoutError:
            raise Timeout(
                f"timed out: the job {self._id} has not ended; is a worker running?"
            ) from None
        finally:
            self._collector.awaited.discard(self._id)

    def cancel(self) -> bool:
        """Removes the job if it waits for a worker, and returns whether it is cancelled.

        One that runs, rests or is delayed goes on.
        """
        self._refuse_if_inherited()
        if not self.done() and self._collector.withdraw(self) and super().cancel():
            self.set_running_or_notify_cancel()
        return self.cancelled()

    def forget(self) -> None:
        """Removes its result from the space now, if there is one."""
        self._collector.space.inp(tuples.result(*self._id))

    def add_done_callback(self, fn: Callable[[concurrent.futures.Future[T]], object]) -> None:
        """Has `fn` called with this future: now if it is done, and otherwise on a thread for that."""
        if self.done():
            return super().add_done_callback(fn)
        collector = self._collector

        def hand_over(future: concurrent.futures.Future[T]) -> None:
            collector.kept.discard(future)
            collector.callbacks.add(lambda: fn(future))

        collector.kept.add(self)
        super().add_done_callback(hand_over)

    def __await__(self) -> Generator[Any, None, T]:
        self._refuse_if_inherited()
        # A waiter that is cancelled leaves the job alone.
        return asyncio.shield(asyncio.wrap_future(self)).__await__()

    def __reduce__(self) -> NoReturn:
        raise TypeError("a future cannot be pickled: pass on its id, for Tasks.future")

    def _refuse_if_inherited(self) -> None:
        if self._collector.process != os.getpid() and not self.done():
            raise Denied("this future is the parent process's: use Tasks.future(future.id)")


class Collector:
    """The futures of one process that have yet to end, and a thread for as long as there are any."""

    def __init__(self, space: Space) -> None:
        self.space, self.process = space, os.getpid()
        # Those with callbacks. Others need no result once the program has dropped them.
        self.kept: set[concurrent.futures.Future[Any]] = set()
        self.callbacks = Callbacks()
        # Those that a thread is blocked on.
        self.awaited: set[Id] = set()
        self._pending: weakref.WeakValueDictionary[Id, Future[Any]] = weakref.WeakValueDictionary()
        self._caller, self._count = tuples.new_caller(), 0
        # The ids that were not made here, each of which needs a wait of its own.
        self._foreign: list[Id] = []
        self._rouse: Callable[[], object] | None = None
        self._is_running = False
        self._lock = threading.Lock()

    def new(self) -> Future[Any]:
        """The future for a job that is about to be put."""
        with self._lock:
            self._count += 1
            return self._track(Id(self._caller, self._count - 1))

    def find(self, id: Id) -> Future[Any]:
        """The future for a job that anybody has put."""
        ending = tuples.look(self.space, id)
        with self._lock:
            future = self._pending.get(id)
            if future is None:
                future = self._track(id)
                future._is_out = True
                self._foreign.append(id)
                if ending is None and self._rouse:
                    self._rouse()
        if ending is not None:
            self._settle(id, ending)
        return future

    def withdraw(self, future: Future[Any]) -> bool:
        """Takes the future's job out of the space, if it is there to be taken."""
        future._is_out = False
        try:
            if self.space.inp(tuples.job(ANY, *future._id)) is None:
                return False
            with self._lock:
                return self._pending.pop(future._id, None) is not None
        finally:
            future._is_out = True

    def _track(self, id: Id) -> Future[Any]:
        future = self._pending[id] = Future(self, id)
        if not self._is_running:
            threading.Thread(target=self._run, name="tuplespace-results", daemon=True).start()
            self._is_running = True
        return future

    def _settle(self, id: Id, ending: Ending) -> None:
        with self._lock:
            future = self._pending.pop(id, None)
        if future is None:
            return
        if ending.error is None:
            future.set_result(ending.value)
        else:
            future.set_exception(ending.error)

    def _ids(self) -> list[Id]:
        with self._lock:
            return list(self._pending)

    def _run(self) -> None:
        asyncio.run(self._collect())

    async def _collect(self) -> None:
        loop, space, news = asyncio.get_running_loop(), aio.Space(self.space), asyncio.Event()
        with self._lock:
            self._rouse = lambda: loop.call_soon_threadsafe(news.set)
        standing = [
            loop.create_task(self._persist(lambda: self._watch(space, tuples.result))),
            loop.create_task(self._persist(lambda: self._watch(space, tuples.dead_letter))),
            loop.create_task(self._persist(lambda: self._audit(self._ids))),
            loop.create_task(self._persist(lambda: self._audit(lambda: list(self.awaited)))),
        ]
        waits: dict[Id, asyncio.Task[None]] = {}
        while (foreign := self._foreign_unless_idle()) is not None:
            for id in [id for id in waits if id not in self._pending or id in foreign]:
                waits.pop(id).cancel()
            waits.update((id, loop.create_task(self._wait(space, id))) for id in foreign)
            timer = loop.call_later(_AUDIT_PAUSE, news.set)
            await news.wait()
            news.clear()
            timer.cancel()
        del standing

    def _foreign_unless_idle(self) -> set[Id] | None:
        with self._lock:
            foreign, self._foreign = self._foreign, []
            if self._pending:
                return {id for id in foreign if id in self._pending}
            self._is_running, self._rouse = False, None
            return None

    async def _persist(self, attempt: Callable[[], Coroutine[Any, Any, None]]) -> None:
        """Tries again through outages. Any other error, such as `Closed`, is that of every future."""
        while True:
            try:
                return await attempt()
            except _PASSING:
                pass
            except Error as error:
                for id in self._ids():
                    self._settle(id, Ending(error=error))
            await asyncio.sleep(OUTAGE_PAUSE)

    async def _watch(self, space: aio.Space, template: Callable[[str, Matcher], Fields]) -> None:
        async with space.watch(template(self._caller, self._wanted())) as events:
            async for kind, found in events:
                if kind in ("existing", "put"):
                    id, ending = tuples.read(found)
                    is_ahead = id.number + 1 < self._count and not self.awaited
                    self._settle(id, ending)
                    if is_ahead and events._native.is_drained:
                        await asyncio.sleep(_GATHER)

    def _wanted(self) -> Matcher:
        """The numbers that are pending or yet to come, so that a new watch repeats few results."""
        with self._lock:
            numbers = [id.number for id in self._pending if id.caller == self._caller]
            numbers.append(self._count)
        runs: list[range] = []
        for number in sorted(numbers):
            if runs and runs[-1].stop == number:
                runs[-1] = range(runs[-1].start, number + 1)
            elif len(runs) < _MAX_RANGES:
                runs.append(range(number, number + 1))
        return one_of(*runs[:-1], between(runs[-1].start, None))

    async def _wait(self, space: aio.Space, id: Id) -> None:
        async def wait() -> None:
            ended = await space.select(*tuples.ending_steps(id))
            self._settle(*tuples.read(ended.tuples[0]))

        await self._persist(wait)

    async def _audit(self, ids: Callable[[], list[Id]]) -> None:
        """Goes round the futures: slowly while their jobs are there, and at once while they are not."""
        while True:
            await asyncio.sleep(_AUDIT_PAUSE)
            for id in ids():
                if self._is_out(id):
                    ending = tuples.look(self.space, id)
                    if ending is not None and self._is_out(id):
                        self._settle(id, ending)
                    await asyncio.sleep(_AUDIT_PAUSE if ending is None else 0)

    def _is_out(self, id: Id) -> bool:
        future = self._pending.get(id)
        return future is not None and future._is_out
