"""Defining tasks, and submitting them."""

from __future__ import annotations

import functools
import inspect
import os
import threading
import time
from collections.abc import Callable, Coroutine, Iterable, Iterator
from typing import Any, Generic, Protocol, TypeVar, overload

from .. import _native
from .._blocking import Space
from .._calls import Fields, P, Seconds
from .._errors import Invalid
from .._loop import finish
from .._patterns import at_least
from .._space import AnySpace, SpaceBase
from . import mapping, tuples
from .futures import Collector, Future
from .worker import Definition, Worker

T = TypeVar("T")


class Task(Generic[P, T]):
    """A function that workers run. Calling it runs it here, as before.

    Its arguments and its value must be fit to be fields. Lists arrive as tuples.
    """

    def __init__(self, tasks: Tasks, name: str, function: Callable[P, Any] | None) -> None:
        if function is not None:
            functools.update_wrapper(self, function, updated=())
        self._tasks, self._name, self._function = tasks, name, function
        self._signature = None if function is None else inspect.signature(function)

    @property
    def name(self) -> str:
        """What jobs and workers know it by."""
        return self._name

    def __call__(self, /, *arguments: P.args, **options: P.kwargs) -> T:
        if self._function is None:
            raise TypeError(f"the task {self._name!r} is not defined here, so submit it")
        value: T = self._function(*arguments, **options)
        return value

    def submit(self, /, *arguments: P.args, **options: P.kwargs) -> Future[T]:
        """Puts a job, and returns once the space has it. Raises `TypeError` for unfit arguments."""
        return self.submit_after(0, *arguments, **options)

    def submit_after(self, delay: Seconds, /, *arguments: P.args, **options: P.kwargs) -> Future[T]:
        """As `submit`, but no worker gets the job until the delay has passed."""
        future, put = self._prepare(delay, arguments, options)
        put.run()
        future._is_out = True
        return future

    async def submit_async(self, /, *arguments: P.args, **options: P.kwargs) -> Future[T]:
        """As `submit`, without blocking the loop. The future can be awaited in turn."""
        future, put = self._prepare(0, arguments, options)
        await finish(put)
        future._is_out = True
        return future

    def map(self, *iterables: Iterable[Any], timeout: Seconds | None = None) -> Iterator[T]:
        """Submits a job for each item now, and gives the values in order, as `Executor.map` does.

        The iterator raises `TaskError` or `ResultExpired` in place of a value, and can then go on. It
        raises `Timeout` this long after the call. The jobs go on if it is dropped.
        """
        deadline = None if timeout is None else time.monotonic() + _native.seconds(timeout)
        self._check(iterables, {})
        results = mapping.Results(self._tasks.space, deadline)
        caller = results.caller
        calls = enumerate(zip(*iterables, strict=False))
        jobs: Iterator[Fields] = (
            (tuples.JOB, self._name, caller, number, items, {}) for number, items in calls
        )
        results.submit(jobs)
        return results

    def _check(self, arguments: tuple[Any, ...], options: dict[str, Any]) -> None:
        try:
            if self._signature is not None:
                self._signature.bind(*arguments, **options)
        except TypeError as error:
            raise TypeError(f"the task {self._name!r}: {error}") from None

    def _prepare(
        self, delay: Seconds, arguments: tuple[Any, ...], options: dict[str, Any]
    ) -> tuple[Future[T], _native.Call[None]]:
        self._check(arguments, options)
        future = self._tasks._collector().new()
        job = (tuples.JOB, self._name, *future._id, arguments, options)
        return future, self._tasks.space._native.out_jobs([job], delay)

    def __reduce__(self) -> str:
        """As a function pickles: by its place in its module."""
        return str(getattr(self, "__qualname__", self._name))

    def __repr__(self) -> str:
        return f"<Task {self._name!r}>"


class _Decorator(Protocol):
    @overload
    def __call__(self, function: Callable[P, Coroutine[Any, Any, T]], /) -> Task[P, T]: ...
    @overload
    def __call__(self, function: Callable[P, T], /) -> Task[P, T]: ...


class Tasks:
    """A set of tasks on one space. `python -m tuplespace work MODULE:NAME` serves it.

    Only a task's name and its arguments travel, and never code. A job may run more than once, as
    when its worker dies, but only one run's result appears.
    """

    def __init__(self, space: AnySpace) -> None:
        if not isinstance(space, SpaceBase):
            raise TypeError(f"Tasks needs a space, such as that of connect(), not {space!r}")
        self._space = Space(space)
        self._definitions: dict[str, Definition] = {}
        self._collectors: dict[int, Collector] = {}

    @property
    def space(self) -> Space:
        """Where its jobs and results are."""
        return self._space

    @overload
    def task(self, function: Callable[P, Coroutine[Any, Any, T]], /) -> Task[P, T]: ...
    @overload
    def task(self, function: Callable[P, T], /) -> Task[P, T]: ...
    @overload
    def task(
        self,
        /,
        *,
        name: str | None = None,
        attempts: int = 3,
        backoff: Seconds = 1,
        time_limit: Seconds | None = None,
        expires: Seconds = 3600,
    ) -> _Decorator: ...
    def task(
        self,
        function: Callable[..., Any] | None = None,
        /,
        *,
        name: str | None = None,
        attempts: int = 3,
        backoff: Seconds = 1,
        time_limit: Seconds | None = None,
        expires: Seconds = 3600,
    ) -> Any:
        """A decorator that makes a `Task` of a function, under `name` or else the function's own.

        An attempt fails if it raises, passes `time_limit`, or its worker dies. After a failure the
        job rests for `backoff`, which doubles each time. After the last it is a dead letter. A
        result stays in the space until it `expires`. A coroutine function gets a loop of its own.
        """
        at_least(1, "attempts", attempts)
        rest, kept_for = _native.seconds(backoff), _above_zero("expires", expires)
        limit = None if time_limit is None else _above_zero("time_limit", time_limit)

        def define(function: Callable[..., Any]) -> Task[..., Any]:
            if not callable(function):
                raise TypeError(f"a task is a function, not {function!r}; to name it, give name=")
            known_as = name or getattr(function, "__name__", "")
            if not known_as.isprintable() or known_as in ("", "<lambda>"):
                raise Invalid(f"{function!r} needs a name=, of printable characters")
            if known_as in self._definitions:
                raise Invalid(f"there are two tasks named {known_as!r}: give one a name=")
            self._definitions[known_as] = Definition(function, attempts, rest, limit, kept_for)
            return Task(self, known_as, function)

        return define if function is None else define(function)

    def named(self, name: str) -> Task[..., Any]:
        """The task of this name, which may be defined only by its workers, in any language."""
        definition = self._definitions.get(name)
        return Task(self, name, definition.function if definition else None)

    def future(self, id: str) -> Future[Any]:
        """The future with this id, which any process may have submitted."""
        return self._collector().find(tuples.Id.parse(id))

    def work(self, *, stop: threading.Event | None = None, until_idle: bool = False) -> None:
        """Runs jobs on this thread, until `stop` is set or, with `until_idle`, none is left.

        It serves the tasks that are defined by now, and waits out an outage.
        Only on the main thread is a task stopped at its time limit.
        """
        Worker(self._space, self._definitions, (stop or threading.Event()).is_set).run(until_idle)

    def _collector(self) -> Collector:
        process = os.getpid()
        return self._collectors.get(process) or self._collectors.setdefault(
            process, Collector(self._space)
        )


def _above_zero(what: str, time: Seconds) -> float:
    seconds = _native.seconds(time)
    if not seconds:
        raise Invalid(f"{what} must be above zero")
    return seconds
