"""Awaiting a native call.

The call is polled inside the coroutine, so its result never lies anywhere else. A cancellation
finds it either returned or still able to be undone.
"""

from __future__ import annotations

import asyncio
import weakref
from collections.abc import Coroutine, Generator
from contextlib import AbstractAsyncContextManager
from types import TracebackType
from typing import Any, Generic, TypeVar

from . import _native

T = TypeVar("T")
Manager = TypeVar("Manager", bound=AbstractAsyncContextManager[Any, None])


class _Sleepers:
    """The tasks of one loop that wait for calls."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self._doorbell = _native.Doorbell()
        self._asleep: dict[int, asyncio.Future[None]] = {}
        self._last = (0, self._doorbell.waker(0))
        loop.add_reader(self._doorbell.fileno(), self._answer)

    def waker(self, task: int) -> _native.TaskWaker:
        # By its waker the library knows a task that never waits, and makes it yield now and then.
        if self._last[0] != task:
            self._last = (task, self._doorbell.waker(task))
        return self._last[1]

    async def sleep(self, loop: asyncio.AbstractEventLoop, task: int) -> None:
        woken = self._asleep[task] = loop.create_future()
        try:
            await woken
        finally:
            del self._asleep[task]

    def _answer(self) -> None:
        for task in self._doorbell.answer():
            woken = self._asleep.get(task)
            if woken is not None and not woken.done():
                woken.set_result(None)


_SLEEPERS: weakref.WeakKeyDictionary[asyncio.AbstractEventLoop, _Sleepers] = (
    weakref.WeakKeyDictionary()
)


async def finish(call: _native.Call[T]) -> T:
    """Awaits the call. If this is cancelled, the call is withdrawn."""
    loop, task = asyncio.get_running_loop(), id(asyncio.current_task())
    sleepers = _SLEEPERS.get(loop)
    if sleepers is None:
        sleepers = _SLEEPERS[loop] = _Sleepers(loop)
    waker = sleepers.waker(task)
    try:
        while not call.poll(waker):
            await (sleepers.sleep(loop, task) if waker.fall_asleep() else asyncio.sleep(0))
    except BaseException:
        call.cancel()
        raise
    return call.outcome


class Opening(Coroutine[Any, Any, Manager], Generic[Manager]):
    """A coroutine whose result is a context manager. Await it, or use it in `async with`."""

    def __init__(self, opening: Coroutine[Any, Any, Manager]) -> None:
        self._opening = opening

    def __await__(self) -> Generator[Any, None, Manager]:
        return self._opening.__await__()

    def send(self, value: Any, /) -> Any:
        return self._opening.send(value)

    def throw(self, *error: Any) -> Any:
        return self._opening.throw(*error)

    def close(self) -> None:
        self._opening.close()

    async def __aenter__(self) -> Manager:
        self._opened = await self._opening
        return self._opened

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        await self._opened.__aexit__(kind, error, trace)
