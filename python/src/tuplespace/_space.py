"""The operations on a space."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Generic, Literal, Self, TypeAlias, TypedDict, TypeVar

from . import _native
from ._calls import Fields, Seconds, opening, operation
from ._errors import as_reason
from ._holds import ClaimT, LeaseBase, OutcomeBase
from ._native import Call, Step
from ._patterns import BarrierBase, ChannelBase, LockT, QueueBase, RwLock, at_least
from ._settings import Settings

LeaseT = TypeVar("LeaseT", bound=LeaseBase)
OutcomeT = TypeVar("OutcomeT", bound=OutcomeBase[Any])
WatchT = TypeVar("WatchT", bound="WatchBase")
BarrierT = TypeVar("BarrierT", bound=BarrierBase)
ChannelT = TypeVar("ChannelT", bound=ChannelBase)
QueueT = TypeVar("QueueT", bound=QueueBase[Any])

Event: TypeAlias = tuple[Literal["existing", "put", "taken", "expired"], Fields]
Policy: TypeAlias = Literal["arrival order", "readers first", "writers first"]


class Report(TypedDict):
    """What is in a space. A node cuts very long lists short."""

    tags: dict[str | None, int]
    """How many visible tuples have each tag."""
    waiters: list[str]
    """What each blocked call waits for."""
    claims: list[Fields]
    """The tuples that are claimed or rest."""
    delayed: int
    leases: int
    watches: int
    bytes: int


class WatchBase:
    """The matches of a template, and then every change to them, with no gap or repeat.

    Each event is `(kind, tuple)`, of the kind "existing", "put", "taken" or "expired". Iterating
    gives them until the watch is closed. One that falls too far behind raises `Lagged`.
    """

    _native: _native.Watch

    @operation
    def recv(self, timeout: Seconds | None = None) -> Call[Event]:
        """Waits for the next event."""
        return self._native.recv(timeout)

    def close(self) -> None:
        """Ends the watch, as the end of its `with` block does. It never waits."""
        self._native.close()


class SpaceBase(Generic[ClaimT, LeaseT, OutcomeT, WatchT, LockT, BarrierT, ChannelT, QueueT]):
    """A handle on one shared space of tuples. Threads may share it.

    An operation takes a tuple's or a template's fields as its arguments, or all of them as one
    tuple. In a template, a value matches itself, a type such as `int` its values, and `ANY` anything.
    A `range`, a set, a compiled regex, `between` and `one_of` match what they say, and tuples and
    dicts nest. A template with no fields matches every tuple.

    Of several matches the oldest is chosen, unless `least` or `greatest` gives the index of a field
    to go by. Times are seconds or a `timedelta`. A wait that passes its `timeout` raises `Timeout`,
    which is a `TimeoutError`. A wait that is interrupted or cancelled loses no tuple.
    """

    _claim: type[ClaimT]
    _lease: type[LeaseT]
    _outcome: type[OutcomeT]
    _watch: type[WatchT]
    _lock: type[LockT]
    _barrier: type[BarrierT]
    _channel: type[ChannelT]
    _queue: type[QueueT]

    def __init__(self, same_as: AnySpace | None = None, /) -> None:
        """A new space in this process. Given a blocking or an `aio` handle, it shares that one."""
        if not isinstance(same_as, SpaceBase | None):
            raise TypeError(f"Space() takes no address: to reach a node, use connect({same_as!r})")
        self._native: _native.Handle = same_as._native if same_as else _native.Handle.local()
        self._settings: Settings | None = same_as._settings if same_as else None

    @classmethod
    def _at(cls, settings: Settings) -> Self:
        space = cls.__new__(cls)
        space._native, space._settings = settings.handle(), settings
        return space

    def __reduce__(self) -> tuple[Callable[[Settings], Self], tuple[Settings]]:
        if self._settings is None:
            raise TypeError(
                "a Space() is one process's own: to share one, use serve() and connect()"
            )
        return self._at, (self._settings,)

    def __repr__(self) -> str:
        if self._settings is None:
            return "<Space in this process>"
        return f"<Space {self._settings.space!r} at {self._settings.nodes!r}>"

    @operation
    def out(
        self,
        *fields: Any,
        ttl: Seconds | None = None,
        delay: Seconds | None = None,
        lease: LeaseBase | None = None,
    ) -> Call[None]:
        """Puts a tuple. It is hidden for its `delay`, and vanishes after its `ttl` or with `lease`.

        Raises `TypeError` for a value that cannot be a field, and `LimitReached` if the tuple is too
        large or the space is full. A put that is interrupted may have happened.
        """
        if not fields:
            raise TypeError("out() needs the fields of a tuple")
        return self._native.out(fields, ttl, delay, lease)

    @operation
    def in_(
        self,
        *template: Any,
        timeout: Seconds | None = None,
        least: int | None = None,
        greatest: int | None = None,
    ) -> Call[Fields]:
        """Takes a match, waiting until there is one. Takers are served in the order of arrival.

        The tuple is then only in your hands, and a crash loses it. For work, use `claim`.
        """
        return self._native.take((template, least, greatest), timeout)

    @operation
    def rd(
        self,
        *template: Any,
        timeout: Seconds | None = None,
        least: int | None = None,
        greatest: int | None = None,
    ) -> Call[Fields]:
        """Reads a match and leaves it there, waiting until there is one."""
        return self._native.read((template, least, greatest), timeout)

    @operation
    def inp(
        self, *template: Any, least: int | None = None, greatest: int | None = None
    ) -> Call[Fields | None]:
        """As `in_`, but returns None if nothing matches now."""
        return self._native.try_take((template, least, greatest))

    @operation
    def rdp(
        self, *template: Any, least: int | None = None, greatest: int | None = None
    ) -> Call[Fields | None]:
        """As `rd`, but returns None if nothing matches now."""
        return self._native.try_read((template, least, greatest))

    def _evaluate(self, function: Callable[[], Any]) -> None:
        """Starts an eval, on a handle that has been opened in this process."""

        def run() -> None:
            try:
                self._native.end_eval(function(), None)
            except BaseException as error:  # noqa: BLE001 - it becomes a tuple
                self._native.end_eval((), as_reason(error))

        threading.Thread(target=run, name="tuplespace-eval", daemon=True).start()

    @opening
    def claim(
        self,
        *template: Any,
        timeout: Seconds | None = None,
        hold_for: Seconds | None = None,
        least: int | None = None,
        greatest: int | None = None,
    ) -> Call[ClaimT]:
        """As `in_`, but the take is undone unless the `Claim` is completed.

        With `hold_for` it is also undone after that long, unless it is extended.
        """
        call = self._native.claim((template, least, greatest), timeout, hold_for)
        return call.wrapped(self._claim)

    @operation
    def try_claim(
        self, *template: Any, least: int | None = None, greatest: int | None = None
    ) -> Call[ClaimT | None]:
        """As `claim`, but returns None if nothing matches now."""
        return self._native.try_claim((template, least, greatest)).wrapped(self._claim)

    @opening
    def lease(self) -> Call[LeaseT]:
        """Opens a `Lease`."""
        return self._native.lease().wrapped(self._lease)

    @operation
    def step(self, step: Step, *, timeout: Seconds | None = None) -> Call[OutcomeT]:
        """Runs the step, waiting until its guards hold.

        If it is interrupted, one that only takes, reads and claims is undone. One that also puts,
        clears or completes may have happened as a whole, and then what it took stays taken.
        """
        return self._native.select([step], timeout).wrapped(self._outcome)

    @operation
    def try_step(self, step: Step) -> Call[OutcomeT | None]:
        """As `step`, but returns None if the guards do not hold now."""
        return self._native.try_select([step]).wrapped(self._outcome)

    @operation
    def select(self, *steps: Step | Fields, timeout: Seconds | None = None) -> Call[OutcomeT]:
        """Waits until one of the steps can run, and runs only that; of several, the first.

        A template, given as a tuple, counts as the step that takes it.
        """
        return self._native.select(_steps(steps), timeout).wrapped(self._outcome)

    @operation
    def try_select(self, *steps: Step | Fields) -> Call[OutcomeT | None]:
        """As `select`, but returns None if no step can run now."""
        return self._native.try_select(_steps(steps)).wrapped(self._outcome)

    @operation
    def put_unique(
        self, key: str, /, *fields: Any, ttl: Seconds | None = None, delay: Seconds | None = None
    ) -> Call[bool]:
        """Puts a tuple unless one has this key, even a claimed one, and returns whether it did."""
        return self._native.put_unique(key, fields, ttl, delay)

    @operation
    def fetch_add(
        self, *template: Any, delta: int = 1, timeout: Seconds | None = None
    ) -> Call[int]:
        """Adds to the last field of a match, waiting for one, and returns the value from before."""
        return self._native.fetch_add(template, delta, timeout)

    @operation
    def out_all(
        self,
        tuples: Iterable[Sequence[Any]],
        *,
        ttl: Seconds | None = None,
        delay: Seconds | None = None,
        lease: LeaseBase | None = None,
    ) -> Call[None]:
        """As `out`, but puts all the tuples at one instant and in order, or none of them."""
        return self._native.out_all(list(tuples), ttl, delay, lease)

    @operation
    def out_each(
        self,
        tuples: Iterable[Sequence[Any]],
        *,
        ttl: Seconds | None = None,
        delay: Seconds | None = None,
    ) -> Call[None]:
        """As `out_all`, but in a partitioned space each partition gets its share by itself."""
        return self._native.out_each(list(tuples), ttl, delay)

    @operation
    def partitions(self) -> Call[int | None]:
        """How many partitions the space has. None unless `linda space create` has made it."""
        return self._native.partitions()

    @operation
    def take_up_to(
        self, limit: int, /, *template: Any, least: int | None = None, greatest: int | None = None
    ) -> Call[list[Fields]]:
        """Takes the first `limit` matches at one instant, or as many as there are."""
        return self._native.take_up_to((template, least, greatest), at_least(0, "the limit", limit))

    @operation
    def read_all(self, *template: Any) -> Call[list[Fields]]:
        """Every match at one instant. For very many, use `pages`."""
        return self._native.read_all(template)

    @operation
    def count(self, *template: Any) -> Call[int]:
        """The number of matches. Claimed and delayed tuples match nothing."""
        return self._native.count(template)

    @opening
    def watch(self, *template: Any) -> Call[WatchT]:
        """Starts a `Watch`."""
        return self._native.watch(template).wrapped(self._watch)

    @operation
    def inspect(self) -> Call[Report]:
        """What is in the space, what is claimed, and what calls wait for."""
        return self._native.inspect()

    def lock(self, name: str, *, shared: bool = False, timeout: Seconds | None = None) -> LockT:
        """The lock of `linda lock NAME`, or with `shared` that of `linda lock NAME --shared`.

        The timeout is for getting it. It never expires while this process lives and is connected.
        """
        return self._lock(self, "named", (name, shared), timeout)

    def keyed_lock(self, name: str, key: Any, *, timeout: Seconds | None = None) -> LockT:
        """The lock on one of any number of keys. Unlike `lock`, it leaves no tuples when free."""
        return self._lock(self, "keyed", (name, key), timeout)

    def semaphore(self, name: str, permits: int, *, timeout: Seconds | None = None) -> LockT:
        """A lock that so many may hold at once. Another number than others give is a `Conflict`."""
        return self._lock(self, "permit", (name, at_least(1, "permits", permits)), timeout)

    def rwlock(self, name: str, *, policy: Policy = "arrival order") -> RwLock[LockT]:
        """A readers-writers lock. Another policy than others give is a `Conflict`."""
        return RwLock(self._lock, self, name, policy)

    def barrier(self, name: str, parties: int) -> BarrierT:
        """A barrier. Another number of parties than others give is a `Conflict`."""
        return self._barrier(self, name, parties)

    def channel(self, name: str, capacity: int | None = None) -> ChannelT:
        """A channel that holds so many messages. With 0, a send waits until it is received."""
        return self._channel(self, name, capacity)

    def queue(
        self,
        name: str,
        *,
        attempts: int = 3,
        backoff: Seconds = 1,
        time_limit: Seconds | None = None,
    ) -> QueueT:
        """A queue of jobs. The settings matter only to those who run them.

        A job that fails rests for `backoff`, which doubles each time, and after its last attempt it
        becomes a dead letter. After `time_limit` it goes to the next worker.
        """
        return self._queue(self, name, attempts, backoff, time_limit)


AnySpace: TypeAlias = SpaceBase[Any, Any, Any, Any, Any, Any, Any, Any]


def _steps(steps: Sequence[Step | Fields]) -> list[Step]:
    if not steps:
        raise TypeError("a select needs at least one step")
    for step in steps:
        if not isinstance(step, Step | tuple | _native.Template):
            raise TypeError(f"a select takes steps and tuples, each as an argument, not {step!r}")
    return [step if isinstance(step, Step) else Step().take(step) for step in steps]
