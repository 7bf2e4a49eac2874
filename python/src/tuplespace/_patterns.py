"""Locks, barriers, channels and queues. The Rust library has their logic and their tuples."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from . import _native
from ._calls import Fields, Seconds, opening, operation
from ._errors import Invalid
from ._holds import HeldBase, JobBase
from ._native import Call, Passage

if TYPE_CHECKING:
    from ._space import AnySpace

HeldT = TypeVar("HeldT", bound=HeldBase)
JobT = TypeVar("JobT", bound=JobBase)
LockT = TypeVar("LockT", bound="LockBase[Any]")


def at_least(least: int, what: str, number: int) -> int:
    """Checks a count that the user gives."""
    if not isinstance(number, int) or isinstance(number, bool):
        raise TypeError(f"{what} must be an int, not {number!r}")
    if not least <= number < 1 << 32:
        raise Invalid(f"{what} must be from {least} to {(1 << 32) - 1}, not {number}")
    return number


class Pattern:
    """It pickles as the arguments that made it."""

    def __init__(self, *arguments: Any) -> None:
        self._arguments = arguments

    def __reduce__(self) -> tuple[type, Fields]:
        return type(self), self._arguments


class LockBase(Pattern, Generic[HeldT]):
    """One way to hold a lock. Each `with` block waits for it, and gives a `Held`.

    It is first come, first served, and not re-entrant. Threads and tasks may share this object.
    A holder that dies lets go when its lease ends. If the lock was lost during a block, the end of
    the block raises `ClaimLost` or `LeaseLost`.
    """

    _held: type[HeldT]

    def __init__(self, space: AnySpace, way: str, lock: Fields, timeout: Seconds | None) -> None:
        super().__init__(space, way, lock, timeout)
        self._native: _native.Lock = getattr(_native.Lock, way)(space._native, *lock)
        self._timeout = timeout

    @opening
    def acquire(self, timeout: Seconds | None = None) -> Call[HeldT]:
        """Waits for the lock, which is held until `release` is called on the result.

        Raises `Timeout` after this timeout, or else after the lock's own.
        """
        timeout = self._timeout if timeout is None else timeout
        return self._native.acquire(timeout, True, False).wrapped(self._held)

    @operation
    def try_acquire(self) -> Call[HeldT | None]:
        """As `acquire`, but returns None if that would have to wait."""
        return self._native.acquire(0, True, True).wrapped(self._held)


class RwLock(Generic[LockT]):
    """A readers-writers lock."""

    def __init__(self, lock: Callable[..., LockT], space: AnySpace, name: str, policy: str) -> None:
        self._lock, self._space, self._side = lock, space, (name, policy)

    def read(self, *, timeout: Seconds | None = None) -> LockT:
        """The lock for shared access."""
        return self._lock(self._space, "side", (*self._side, False), timeout)

    def write(self, *, timeout: Seconds | None = None) -> LockT:
        """The lock for exclusive access."""
        return self._lock(self._space, "side", (*self._side, True), timeout)


class BarrierBase(Pattern):
    """A barrier that lets its parties pass together, round after round."""

    def __init__(self, space: AnySpace, name: str, parties: int) -> None:
        super().__init__(space, name, parties)
        self._native = _native.Barrier(space._native, name, at_least(1, "parties", parties))

    @operation
    def arrive(self, timeout: Seconds | None = None) -> Call[Passage]:
        """Waits until the round is full. A party that gives up or dies is not counted."""
        return self._native.arrive(timeout)

    @operation
    def remove(self) -> Call[None]:
        """Removes its tuples. Those who wait or come later get `Removed`."""
        return self._native.remove()


class ChannelBase(Pattern):
    """A channel: first in, first out. Iterating over it receives until it is closed and empty.

    A message that a receiver has got is lost if that dies. For work that must be done use a `Queue`.
    """

    def __init__(self, space: AnySpace, name: str, capacity: int | None) -> None:
        super().__init__(space, name, capacity)
        capacity = None if capacity is None else at_least(0, "the capacity", capacity)
        self._native = _native.Channel(space._native, name, capacity)

    @operation
    def send(self, message: Any, timeout: Seconds | None = None) -> Call[None]:
        """Waits for room, or for a receiver. Raises `Conflict` if the channel is closed.

        After a timeout the message has not been sent. After an interruption it may have been.
        """
        return self._native.send(message, timeout)

    @operation
    def recv(self, timeout: Seconds | None = None) -> Call[Any]:
        """Waits for the oldest message. Raises `EOFError` once the channel is closed and empty."""
        return self._native.recv(timeout)

    @operation
    def close(self) -> Call[None]:
        """Ends sending, for all parties. What has been sent can still be received."""
        return self._native.close()

    @operation
    def remove(self) -> Call[None]:
        """Removes its tuples, and the messages that nobody has received."""
        return self._native.remove()


class QueueBase(Pattern, Generic[JobT]):
    """A lasting queue, whose jobs are the tuples `(name, value)`.

    Iterating over it gives one `Job` after another for ever, and waits out an outage. Each must be
    ended, which `with job:` does.
    """

    _job: type[JobT]

    def __init__(
        self,
        space: AnySpace,
        name: str,
        attempts: int,
        backoff: Seconds,
        time_limit: Seconds | None,
    ) -> None:
        super().__init__(space, name, attempts, backoff, time_limit)
        settings = (at_least(1, "attempts", attempts), backoff, time_limit)
        self._native = _native.Queue.named(space._native, name, settings)

    @operation
    def add(
        self, value: Any, *, priority: int = 0, delay: Seconds = 0, unique: str | None = None
    ) -> Call[bool]:
        """Adds a job. The greatest priority goes first, and of those the oldest.

        While a job with the same `unique` key waits, runs or rests, it adds nothing and returns False.
        """
        return self._native.add(value, priority, delay, unique)

    @operation
    def add_all(self, values: Iterable[Any]) -> Call[None]:
        """Adds a job for each value at one instant, or none of them.

        In a partitioned space that holds for each partition's share.
        """
        if isinstance(values, str | bytes | dict):
            raise TypeError(
                f"add_all takes many values: to add one {type(values).__name__}, use add"
            )
        return self._native.add_all(list(values))

    @opening
    def next_job(self, timeout: Seconds | None = None) -> Call[JobT]:
        """Waits for a job. An interruption costs no job an attempt."""
        return self._native.next_job(timeout).wrapped(self._job)

    @operation
    def is_idle(self) -> Call[bool]:
        """Whether no job waits, runs or rests. A delayed one counts only once its time has come."""
        return self._native.is_idle()

    @operation
    def dead_letters(self) -> Call[list[tuple[Fields, str]]]:
        """The tuple of each job that was given up, with the reason."""
        return self._native.dead_letters()

    @operation
    def revive(self) -> Call[int]:
        """Makes each dead letter a job again, and returns how many there were."""
        return self._native.revive()

    def _next(self, until_idle: bool) -> Call[JobT | None]:
        call = self._native.next_unless_idle() if until_idle else self._native.next_job(None)
        return call.wrapped(self._job)
