"""The package for asyncio: the same classes and methods, awaited.

    async with ts.aio.connect() as space:
        async with space.claim("job", int) as job:
            await job.complete(("answer", job[1] * 7))

A wait that is cancelled loses no tuple. What gives a context manager can be awaited, or used in
`async with` as it is. Any loop and any thread may use a handle.
"""

from __future__ import annotations

import asyncio
import functools
import inspect
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from typing import Any, Self

from ._calls import Awaited, Fields, P, Seconds
from ._errors import OUTAGE_PAUSE, OUTAGES, Closed
from ._holds import ClaimBase, HeldBase, HoldBase, JobBase, LeaseBase, OutcomeBase
from ._loop import Opening, finish
from ._patterns import BarrierBase, ChannelBase, LockBase, QueueBase, at_least
from ._settings import Path, Settings
from ._space import Event, SpaceBase, WatchBase

__all__ = [
    "Barrier",
    "Channel",
    "Claim",
    "Held",
    "Job",
    "Lease",
    "Lock",
    "Outcome",
    "Queue",
    "Space",
    "Watch",
    "connect",
]


class _Hold(HoldBase, Awaited):
    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if leaving := self._leave(error):
            await finish(leaving)


class Claim(ClaimBase, _Hold):
    __doc__ = ClaimBase.__doc__


class Job(JobBase, _Hold):
    __doc__ = JobBase.__doc__


class Lease(LeaseBase, _Hold):
    __doc__ = LeaseBase.__doc__


class Held(HeldBase, _Hold):
    __doc__ = HeldBase.__doc__


class Outcome(OutcomeBase[Claim]):
    __doc__ = OutcomeBase.__doc__
    _claim = Claim


class Watch(WatchBase, Awaited):
    __doc__ = WatchBase.__doc__

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Event:
        try:
            return await self.recv()
        except Closed:
            if self._native.is_closed:
                raise StopAsyncIteration from None
            raise


class Lock(LockBase[Held], Awaited):
    __doc__ = LockBase.__doc__
    _held = Held

    @functools.cached_property
    def _blocks(self) -> dict[int, list[Held]]:
        """What each task holds, by its open blocks."""
        return {}

    async def __aenter__(self) -> Held:
        held = await finish(self._native.acquire(self._timeout, False, False).wrapped(Held))
        self._blocks.setdefault(id(asyncio.current_task()), []).append(held)
        return held

    async def __aexit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        task = id(asyncio.current_task())
        # A framework may enter in one task, and leave in another.
        task = task if task in self._blocks else next(reversed(self._blocks))
        held = self._blocks[task].pop()
        if not self._blocks[task]:
            del self._blocks[task]
        await held.__aexit__(kind, error, trace)


class Barrier(BarrierBase, Awaited):
    __doc__ = BarrierBase.__doc__


class Channel(ChannelBase, Awaited):
    __doc__ = ChannelBase.__doc__

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Any:
        try:
            return await self.recv()
        except EOFError:
            raise StopAsyncIteration from None


class Queue(QueueBase[Job], Awaited):
    __doc__ = QueueBase.__doc__
    _job = Job

    def __aiter__(self) -> AsyncIterator[Job]:
        return _Jobs(self, until_idle=False)

    def until_idle(self) -> AsyncIterator[Job]:
        """Gives jobs until none waits, runs or rests anywhere."""
        return _Jobs(self, until_idle=True)


class _Jobs(AsyncIterator[Job]):
    """Not a generator, which one cancellation would end."""

    def __init__(self, queue: Queue, *, until_idle: bool) -> None:
        self._queue, self._until_idle = queue, until_idle

    async def __anext__(self) -> Job:
        while True:
            try:
                if job := await finish(self._queue._next(self._until_idle)):
                    return job
                raise StopAsyncIteration
            except OUTAGES:
                await asyncio.sleep(OUTAGE_PAUSE)


class Space(SpaceBase[Claim, Lease, Outcome, Watch, Lock, Barrier, Channel, Queue], Awaited):
    __doc__ = SpaceBase.__doc__
    _claim, _lease, _outcome, _watch = Claim, Lease, Outcome, Watch
    _lock, _barrier, _channel, _queue = Lock, Barrier, Channel, Queue

    async def eval(
        self,
        function: Callable[P, Sequence[Any] | Awaitable[Sequence[Any]]],
        /,
        *arguments: P.args,
        **options: P.kwargs,
    ) -> None:
        """As `tuplespace.Space.eval`. A coroutine function runs as a task of this loop."""
        loop = asyncio.get_running_loop()

        def run() -> Any:
            result = function(*arguments, **options)
            if inspect.iscoroutine(result):
                return asyncio.run_coroutine_threadsafe(result, loop).result()
            return result

        (await self.lease())._native.abandon()
        self._evaluate(run)

    async def pages(self, *template: Any, size: int = 1000) -> AsyncIterator[list[Fields]]:
        """Reads the matches so many at a time. A tuple that stays throughout is on one page."""
        pages = await finish(self._native.pages(template, at_least(1, "the size", size)))
        while page := await finish(pages.next_page()):
            yield page

    async def close(self) -> None:
        """As `tuplespace.Space.close`. It waits until the node has heard, or the lease has ended."""
        await finish(self._native.shutdown())

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        closing = self._native.shutdown()
        if error is None or isinstance(error, Exception):
            await finish(closing)
        else:
            # Ctrl-C must not wait for a node that is down. The goodbye goes out all the same.
            closing.begin()


def connect(
    nodes: str | None = None,
    *,
    space: str | None = None,
    creds: Path | None = None,
    lease: Seconds | None = None,
    timeout: Seconds = 3,
    label: str | None = None,
) -> Opening[Space]:
    """As `tuplespace.connect`. Await it, or use it in `async with`."""

    async def opening() -> Space:
        handle = Space._at(Settings.of(nodes, space, creds, lease, timeout, label))
        await finish(handle._native.open())
        return handle

    return Opening(opening())
