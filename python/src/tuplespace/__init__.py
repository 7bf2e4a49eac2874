"""Queues, locks and tasks across machines, on one shared space of tuples.

    import tuplespace as ts

    space = ts.Space()  # or ts.connect("host:7401")
    space.out("job", 6)
    with space.claim("job", int) as job:  # it goes back unless it is completed
        job.complete(("answer", job[1] * 7))
    print(space.in_("answer", int))

`Space` has the operations and the patterns, `aio` has the same for asyncio, `Tasks` runs functions
on workers, and `serve` runs a node inside this program.
"""

from . import aio
from ._blocking import (
    Barrier,
    Channel,
    Claim,
    Held,
    Job,
    Lease,
    Lock,
    Outcome,
    Queue,
    Space,
    Watch,
    connect,
)
from ._errors import (
    Broken,
    ClaimLost,
    Closed,
    Conflict,
    Denied,
    Error,
    Invalid,
    Lagged,
    LeaseLost,
    LimitReached,
    OutcomeUnknown,
    Overflow,
    Removed,
    ResultExpired,
    TaskError,
    Timeout,
    TransientLimit,
    Unavailable,
)
from ._native import ANY, Matched, Matcher, Passage, Step, Template, between, matched, one_of
from ._node import Node, serve
from ._patterns import RwLock
from ._space import Report
from ._tasks.futures import Future
from ._tasks.registry import Task, Tasks

__all__ = [
    "ANY",
    "Barrier",
    "Broken",
    "Channel",
    "Claim",
    "ClaimLost",
    "Closed",
    "Conflict",
    "Denied",
    "Error",
    "Future",
    "Held",
    "Invalid",
    "Job",
    "Lagged",
    "Lease",
    "LeaseLost",
    "LimitReached",
    "Lock",
    "Matched",
    "Matcher",
    "Node",
    "Outcome",
    "OutcomeUnknown",
    "Overflow",
    "Passage",
    "Queue",
    "Removed",
    "Report",
    "ResultExpired",
    "RwLock",
    "Space",
    "Step",
    "Task",
    "TaskError",
    "Tasks",
    "Template",
    "Timeout",
    "TransientLimit",
    "Unavailable",
    "Watch",
    "aio",
    "between",
    "connect",
    "matched",
    "one_of",
    "serve",
]
