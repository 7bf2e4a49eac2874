"""Many calls of one task, with their results in order.

No future is made for them, and each result is taken from the space once it is wanted. So a map of
millions costs its caller little memory, and leaves nothing behind.
"""

from __future__ import annotations

import itertools
import time
from collections.abc import Iterable, Iterator
from typing import Any

from .._blocking import Space
from .._calls import Fields
from .._errors import OUTAGE_PAUSE, OUTAGES, LimitReached, Timeout
from .._native import Step
from . import tuples
from .tuples import Ending, Id

_BATCH = 256

# Between two looks for a job that has gone without a result.
_AUDIT_PAUSE = 2.0


def put_all(space: Space, jobs: Iterable[Fields]) -> int:
    """Returns how many there were."""
    jobs, count = iter(jobs), 0
    while batch := list(itertools.islice(jobs, _BATCH)):
        _put_batch(space, batch)
        count += len(batch)
    return count


def _put_batch(space: Space, jobs: list[Fields]) -> None:
    try:
        return space.out_all(jobs)
    except LimitReached:
        if len(jobs) == 1:
            raise
    # Together they may be more than one request can carry.
    _put_batch(space, jobs[: len(jobs) // 2])
    _put_batch(space, jobs[len(jobs) // 2 :])


def results(space: Space, caller: str, count: int, deadline: float | None) -> Iterator[Any]:
    """The values of the caller's calls, in order. It raises the first failure in its place."""
    ready: dict[int, Ending] = {}
    for number in range(count):
        while number not in ready:
            try:
                ready.update(_take_some(space, Id(caller, number), deadline))
            except OUTAGES:
                time.sleep(OUTAGE_PAUSE)
            if number not in ready and deadline is not None and time.monotonic() >= deadline:
                raise Timeout(f"timed out, with {number} of {count} results")
        value, error = ready.pop(number)
        if error is not None:
            raise error
        yield value


def _take_some(space: Space, first: Id, deadline: float | None) -> dict[int, Ending]:
    """Endings from `first` on. If there are none it waits a while for that one."""
    window = range(first.number, first.number + _BATCH)
    try:
        found = space.take_up_to(_BATCH, tuples.result(first.caller, window))
    except LimitReached:
        found = []
    if not found:
        patience = _AUDIT_PAUSE if deadline is None else deadline - time.monotonic()
        steps = Step().take(tuples.result(*first)), Step().read(tuples.dead_letter(*first))
        try:
            found = space.select(*steps, timeout=min(patience, _AUDIT_PAUSE)).tuples
        except Timeout:
            ending = tuples.look(space, first)
            return {first.number: ending} if ending and ending.error else {}
    return {id.number: ending for id, ending in map(tuples.read, found)}
