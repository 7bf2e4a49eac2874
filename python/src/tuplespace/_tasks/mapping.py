"""Many calls of one task, with their results in order.

No future is made for them, and results are removed from the space as they are fetched. So a map of
millions costs its caller little memory, and leaves nothing behind.
"""

from __future__ import annotations

import itertools
import time
from collections.abc import Iterable, Iterator
from typing import Any

from .._blocking import Space
from .._calls import Fields
from .._errors import OUTAGE_PAUSE, OUTAGES, LimitReached, Timeout, Unavailable
from .._native import Step
from . import tuples
from .tuples import Ending, Id

_BATCH = 256

# Between two looks for a job that has gone without a result.
_AUDIT_PAUSE = 2.0


class Results(Iterator[Any]):
    """Not a generator, so that it goes on after a failure, a timeout or Ctrl-C."""

    def __init__(self, space: Space, deadline: float | None) -> None:
        self._space, self._deadline = space, deadline
        self.caller = tuples.new_caller()
        self._submitted, self._given = 0, 0
        self._ready: dict[int, Ending] = {}

    def submit(self, jobs: Iterable[Fields]) -> None:
        jobs = iter(jobs)
        try:
            while batch := list(itertools.islice(jobs, _BATCH)):
                self._put(batch)
        except Exception as error:
            error.add_note(f"the map had submitted {self._submitted} jobs, and those go on")
            raise

    def _put(self, jobs: list[Fields]) -> None:
        try:
            self._space._native.out_jobs(jobs, None).run()
            self._submitted += len(jobs)
            return
        except (LimitReached, TypeError):
            if len(jobs) == 1:
                raise
        # Together they may be more than one request can carry. Or else this finds the unfit one.
        self._put(jobs[: len(jobs) // 2])
        self._put(jobs[len(jobs) // 2 :])

    def __next__(self) -> Any:
        number = self._given
        if number == self._submitted:
            raise StopIteration
        while number not in self._ready:
            try:
                self._fetch(Id(self.caller, number))
            except OUTAGES:
                time.sleep(OUTAGE_PAUSE)
            if number not in self._ready and self._patience() <= 0:
                raise Timeout(f"timed out, with {number} of {self._submitted} results")
        value, error = self._ready[number]
        del self._ready[number]
        self._given += 1
        if error is not None:
            raise error
        return value

    def _patience(self) -> float:
        return _AUDIT_PAUSE if self._deadline is None else self._deadline - time.monotonic()

    def _fetch(self, first: Id) -> None:
        """Gets endings from `first` on. If there are none it waits a while for that one."""
        space, window = self._space, range(first.number, first.number + _BATCH)
        try:
            found = space.read_all(tuples.result(self.caller, window))
        except (LimitReached, Unavailable):
            found = []
        try:
            patience = min(self._patience(), _AUDIT_PAUSE)
            found = found or space.select(*tuples.ending_steps(first), timeout=patience).tuples
        except Timeout:
            ending = tuples.look(space, first)
            self._ready.update({first.number: ending} if ending and ending.error else {})
            return
        fetched = {id.number: ending for id, ending in map(tuples.read, found)}
        self._ready.update(fetched)
        # Only now, since a take whose reply is lost in an outage would lose them.
        self._remove({number for number, ending in fetched.items() if ending.error is None})

    def _remove(self, numbers: set[int]) -> None:
        if numbers and self._space.partitions() is None:
            self._space.try_step(Step().clear(tuples.result(self.caller, numbers)))
            return
        # No step reaches all partitions, and each take empties one.
        while numbers:
            taken = self._space.take_up_to(len(numbers), tuples.result(self.caller, numbers))
            numbers = numbers - {result[2] for result in taken} if taken else set()
