"""The tuples of tasks, which `docs/python.md` describes. A change to them needs new tags."""

from __future__ import annotations

import secrets
from typing import Any, NamedTuple

from .._blocking import Space
from .._calls import Fields
from .._errors import Error, Invalid, ResultExpired, TaskError, Timeout, Unavailable
from .._native import ANY, Step

JOB = "task.v1"
RESULT = "task.v1.result"
DEAD = "dead"


class Id(NamedTuple):
    """One call of a task: the random name of who made it, and its number among that one's."""

    caller: str
    number: int

    def __str__(self) -> str:
        return f"{self.caller}.{self.number}"

    @staticmethod
    def parse(text: str) -> Id:
        caller, _, number = str(text).rpartition(".")
        if not (caller and number.isascii() and number.isdigit() and len(number) < 19):
            raise Invalid(f"{text!r} is not the id of a task's future")
        return Id(caller, int(number))


class Ending(NamedTuple):
    """How a call has ended."""

    value: Any = None
    error: Error | None = None


def new_caller() -> str:
    return secrets.token_hex(12)


def job(name: Any = ANY, caller: Any = ANY, number: Any = ANY) -> Fields:
    """The template of jobs. Their last two fields are the arguments, by position and by name."""
    return (JOB, name, caller, number, tuple, dict)


def result(caller: Any, number: Any) -> Fields:
    """The template of results. Their last field is the value."""
    return (RESULT, caller, number, ANY)


def dead_letter(caller: Any, number: Any) -> Fields:
    """The template of jobs that were given up. Their last field is the reason."""
    return (DEAD, job(ANY, caller, number), str)


def ending_steps(id: Id) -> tuple[Step, Step]:
    """A select of these reads the tuple that tells how the call has ended."""
    return Step().read(result(*id)), Step().read(dead_letter(*id))


def read(found: Fields) -> tuple[Id, Ending]:
    """What a result or a dead letter says."""
    if found[0] == RESULT:
        return Id(found[1], found[2]), Ending(value=found[3])
    return Id(found[1][2], found[1][3]), Ending(error=TaskError(found[2]))


def look(space: Space, id: Id) -> Ending | None:
    """None if the call has yet to end."""
    try:
        return _look_everywhere(space, id)
    except Unavailable:
        if space.partitions() is None:
            raise
    # A partition is down, but the others may have the ending.
    try:
        return read(space.select(*ending_steps(id), timeout=0).tuples[0])[1]
    except Timeout:
        return None


def _look_everywhere(space: Space, id: Id) -> Ending | None:
    # In this order, since a job turns into its ending.
    if space._native.exists(job(ANY, *id)).outcome:
        return None
    if ended := space.try_select(*ending_steps(id)):
        return read(ended.tuples[0])[1]
    # A dead letter may just have been revived.
    if space._native.exists(job(ANY, *id)).outcome:
        return None
    return Ending(error=ResultExpired(f"neither the job {id} nor its result is in the space"))
