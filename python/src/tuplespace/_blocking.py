"""The classes whose operations block. Their bases have the operations, and `aio` has their twins."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

from ._calls import Blocking, Fields, P, Seconds
from ._errors import OUTAGE_PAUSE, OUTAGES, Closed
from ._holds import ClaimBase, HeldBase, JobBase, LeaseBase, OutcomeBase
from ._native import LockScope, Scope
from ._patterns import BarrierBase, ChannelBase, LockBase, QueueBase, at_least
from ._settings import Path, Settings
from ._space import Event, SpaceBase, WatchBase


class Claim(Scope, ClaimBase, Blocking):
    __doc__ = ClaimBase.__doc__


class Job(JobBase, Blocking):
    __doc__ = JobBase.__doc__

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if leaving := self._leave(error):
            leaving.run()


class Lease(Scope, LeaseBase, Blocking):
    __doc__ = LeaseBase.__doc__


class Held(Scope, HeldBase, Blocking):
    __doc__ = HeldBase.__doc__


class Outcome(OutcomeBase[Claim]):
    __doc__ = OutcomeBase.__doc__
    _claim = Claim


class Watch(WatchBase, Blocking):
    __doc__ = WatchBase.__doc__

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Event:
        try:
            return self.recv()
        except Closed:
            if self._native.is_closed:
                raise StopIteration from None
            raise


class Lock(LockScope, LockBase[Held], Blocking):
    __doc__ = LockBase.__doc__
    _held = Held


class Barrier(BarrierBase, Blocking):
    __doc__ = BarrierBase.__doc__


class Channel(ChannelBase, Blocking):
    __doc__ = ChannelBase.__doc__

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Any:
        try:
            return self.recv()
        except EOFError:
            raise StopIteration from None


class Queue(QueueBase[Job], Blocking):
    __doc__ = QueueBase.__doc__
    _job = Job

    def __iter__(self) -> Iterator[Job]:
        return iter(lambda: self._next_patiently(until_idle=False), None)

    def until_idle(self) -> Iterator[Job]:
        """Gives jobs until none waits, runs or rests anywhere."""
        return iter(lambda: self._next_patiently(until_idle=True), None)

    def _next_patiently(self, *, until_idle: bool) -> Job | None:
        while True:
            try:
                return self._next(until_idle).outcome
            except OUTAGES:
                time.sleep(OUTAGE_PAUSE)


class Space(SpaceBase[Claim, Lease, Outcome, Watch, Lock, Barrier, Channel, Queue], Blocking):
    __doc__ = SpaceBase.__doc__
    _claim, _lease, _outcome, _watch = Claim, Lease, Outcome, Watch
    _lock, _barrier, _channel, _queue = Lock, Barrier, Channel, Queue

    def eval(
        self, function: Callable[P, Sequence[Any]], /, *arguments: P.args, **options: P.kwargs
    ) -> None:
        """Runs the function on a daemon thread of this process, and puts the tuple that it returns.

        If it fails, `("eval.failed", label, None, traceback)` is put instead.
        """
        # This fails if the handle is closed, or may not put the result.
        self.lease()._native.abandon()
        self._evaluate(lambda: function(*arguments, **options))

    def pages(self, *template: Any, size: int = 1000) -> Iterator[list[Fields]]:
        """Reads the matches so many at a time. A tuple that stays throughout is on one page."""
        pages = self._native.pages(template, at_least(1, "the size", size)).outcome
        return iter(lambda: pages.next_page().outcome, None)

    def close(self) -> None:
        """Ends every open and later call with `Closed`, and lets go of all that this handle holds.

        A node keeps the tuples. The end of a `with` block, and of the program, does this too.
        """
        self._native.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def connect(
    nodes: str | None = None,
    *,
    space: str | None = None,
    creds: Path | None = None,
    lease: Seconds | None = None,
    timeout: Seconds = 3,
    label: str | None = None,
) -> Space:
    """Opens a space on a node or a cluster.

    `nodes` is one or more of `host:port` with commas between, or `unix:PATH`. `creds` is a file of
    credentials. When this process has been silent for its `lease`, what it holds goes to others.
    `label` names it in `linda waiters`. Each comes by default from its variable, such as
    `LINDA_NODES`, and otherwise is as for the `linda` command: 127.0.0.1:7401, the space "default",
    this user's credentials, and 10 seconds.

    The handle reconnects by itself. A forked child, or a process that unpickles it, gets a session
    of its own. Raises `Unavailable` if no node answers within `timeout`, and `Denied`.
    """
    handle = Space._at(Settings.of(nodes, space, creds, lease, timeout, label))
    handle._native.open().run()
    return handle
