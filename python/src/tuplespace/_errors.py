"""The package's exceptions, and failures as text."""

import logging
import re
import traceback

log = logging.getLogger("tuplespace")


class Error(Exception):
    """An operation has failed. It has changed nothing, unless this is an `OutcomeUnknown`."""


class Timeout(Error, TimeoutError):
    """The timeout passed before the operation could happen."""


class Closed(Error):
    """The handle or the watch was closed."""


class LeaseLost(Error):
    """A lease that the operation depends on has ended: the handle's own, or a `Lease`."""


class ClaimLost(Error):
    """A claim or a lock is no longer held, so somebody else may have it."""


class Lagged(Error):
    """A watch fell too far behind, and has missed events."""


class LimitReached(Error):
    """The operation would go past the limit that the message names."""


class TransientLimit(LimitReached):
    """The limit was reached by other calls or other spaces, so this call is worth making again."""


class Denied(Error):
    """These credentials, or this process, may not do that."""


class Unavailable(Error, ConnectionError):
    """No node could be reached, and the operation was certainly not applied."""


class OutcomeUnknown(Error):
    """Contact was lost, and the operation may or may not have been applied."""


class Overflow(Error, OverflowError):
    """A step's addition does not fit in 64 bits."""


class Invalid(Error, ValueError):
    """An argument makes no sense."""


class Conflict(Error):
    """A pattern of this name has other settings, or its state forbids the operation."""


class Removed(Error):
    """The pattern was removed from the space."""


class Broken(Error):
    """Another party that the operation needs has failed."""


class TaskError(Error):
    """A task has failed for good."""

    def __init__(self, traceback: str) -> None:
        super().__init__(traceback)
        self.traceback = traceback
        """What the worker gave as the reason: for a Python task, its traceback."""

    def __str__(self) -> str:
        return f"the task failed on its worker:\n{printable(self.traceback)}"


class ResultExpired(Error):
    """Neither a task's job nor its result is in the space: they have expired or were removed."""


for _class in list(globals().values()):
    if isinstance(_class, type) and issubclass(_class, Error):
        _class.__module__ = "tuplespace"

# Those that waiting may mend.
OUTAGES = (LeaseLost, Unavailable, OutcomeUnknown, TransientLimit)
OUTAGE_PAUSE = 0.25

_MAX_REASON = 32 << 10
_UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def as_reason(error: BaseException) -> str:
    """The traceback, as text that fits in a field."""
    text = "".join(traceback.format_exception(error)).rstrip()
    if len(text) > _MAX_REASON:
        text = f"{text[: _MAX_REASON // 2]}\n[...]\n{text[-_MAX_REASON // 2 :]}"
    return text.encode(errors="backslashreplace").decode()


def printable(text: str) -> str:
    """With escapes for what would control a terminal."""
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], text)
