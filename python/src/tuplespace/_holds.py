"""What a program holds: claims, jobs, leases and locks."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, Generic, NoReturn, TypeVar

from . import _native
from ._calls import Fields, Seconds, operation
from ._errors import as_reason
from ._native import Call

ClaimT = TypeVar("ClaimT", bound="ClaimBase")


class HoldBase:
    _native: _native.Hold

    @operation
    def is_held(self) -> Call[bool]:
        """Asks the space whether this is still held."""
        return self._native.is_held()

    @operation
    def wait_until_lost(self, timeout: Seconds | None = None) -> Call[bool]:
        """Waits until this is no longer held, and returns True, or False after the timeout.

        A holder that is cut off learns of it before anybody else is given what it held.
        """
        return self._native.wait_until_lost(timeout)

    def _leave(self, error: BaseException | None) -> Call[None] | None:
        """The call that ends a `with` block, if there is one to wait for."""
        return self._native.leave(error is not None)

    def __reduce__(self) -> NoReturn:
        raise TypeError(f"a {type(self).__name__} cannot leave the process that holds it")


class ClaimedBase(HoldBase):
    @property
    def tuple(self) -> Fields:
        """The whole tuple."""
        return self._native.tuple

    @property
    def attempt(self) -> int:
        """How many times the tuple has been claimed, this time included."""
        return self._native.attempt

    @property
    def fence(self) -> int:
        """A number above that of every earlier claim, by which others can refuse an old holder."""
        return self._native.fence or 0

    @operation
    def give_back(self) -> Call[None]:
        """Returns the tuple without counting this attempt. Raises `ClaimLost` if it is too late."""
        return self._native.give_back()

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self.tuple!r}, attempt {self.attempt}>"


class ClaimBase(ClaimedBase):
    """A tuple that is hidden while you work on it. Index or unpack it like the tuple.

    It goes back to its old place unless it is completed: at the end of a `with` block, when it is
    dropped, or when its process dies. The methods that end it raise `ClaimLost` if it is too late.
    """

    def __getitem__(self, index: int | slice) -> Any:
        return self.tuple[index]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.tuple)

    @operation
    def complete(self, *results: Sequence[Any], ttl: Seconds | None = None) -> Call[None]:
        """Removes the tuple for good and puts each of the result tuples, at one instant."""
        return self._native.complete(results, ttl)

    @operation
    def release(self, *, delay: Seconds | None = None) -> Call[None]:
        """Returns the tuple. With a delay it first stays hidden for that long."""
        return self._native.release() if delay is None else self._native.release_after(delay)

    @operation
    def extend(self, hold_for: Seconds) -> Call[None]:
        """Has the claim end this long from now, whether or not it had a deadline."""
        return self._native.extend(hold_for)


class JobBase(ClaimedBase):
    """One attempt at a job of a `Queue`.

    A `with` block finishes it, or fails it with the traceback if the block raises. If the block is
    interrupted or cancelled, or its process dies, the job goes back with this attempt counted.
    The methods that end it raise
    `ClaimLost` if the job has gone to another worker.
    """

    @property
    def value(self) -> Any:
        """The job as it was added."""
        return self.tuple[1]

    @operation
    def finish(self, *results: Sequence[Any], ttl: Seconds | None = None) -> Call[None]:
        """Removes the job and puts the result tuples, at one instant. In a full space it waits.

        If they could never fit, the job is buried, and this raises `LimitReached`.
        """
        return self._native.complete(results, ttl)

    @operation
    def fail(self, reason: str) -> Call[None]:
        """Lets the job rest for its back-off, or buries it if this was its last attempt."""
        return self._native.fail(reason, False)

    @operation
    def bury(self, reason: str) -> Call[None]:
        """Makes the job a dead letter now."""
        return self._native.fail(reason, True)

    def _leave(self, error: BaseException | None) -> Call[None] | None:
        if self._native.is_open and error is None:
            return self._native.complete((), None)
        if self._native.is_open and isinstance(error, Exception):
            return self._native.fail(as_reason(error), False)
        return super()._leave(error)

    def __del__(self) -> None:
        if self._native.is_open and not sys.is_finalizing():
            warning = f"{self!r} was never ended, and will run again: use `with job:`"
            warnings.warn(warning, RuntimeWarning, stacklevel=2)


class LeaseBase(HoldBase):
    """The owner of tuples that say "I am here". Put them with `out(..., lease=lease)`.

    They vanish when it ends: with its `with` block, when it is dropped, or when its process dies.
    """

    @operation
    def end(self) -> Call[None]:
        """Ends it, and returns once its tuples are gone. Raises `LeaseLost` if it had ended."""
        return self._native.release()


class HeldBase(HoldBase):
    """A lock or a permit that is held."""

    @property
    def fence(self) -> int | None:
        """A number above that of every earlier holder. One who only reads or shares has none."""
        return self._native.fence

    @operation
    def release(self) -> Call[None]:
        """Lets go. Raises `ClaimLost` or `LeaseLost` if it was no longer held."""
        return self._native.release()


class OutcomeBase(Generic[ClaimT]):
    """What a step matched."""

    _native: tuple[int, list[Fields], list[_native.Hold]]
    _claim: type[ClaimT]

    @property
    def index(self) -> int:
        """Which of a select's steps ran, counted from 0."""
        return self._native[0]

    @property
    def tuples(self) -> list[Fields]:
        """One tuple for each `take`, `read` and `claim` guard, in order."""
        return self._native[1]

    @property
    def claims(self) -> list[ClaimT]:
        """One claim for each `claim` guard, in order."""
        claims = [self._claim() for _ in self._native[2]]
        for claim, hold in zip(claims, self._native[2], strict=True):
            claim._native = hold
        return claims

    def __repr__(self) -> str:
        return f"<Outcome of step {self.index}: {self.tuples!r}>"
