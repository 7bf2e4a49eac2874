"""Writing each operation once, for both the blocking classes and those of `aio`.

A base class defines an `operation`, which returns a native call that has not begun. In a subclass
of `Blocking` it becomes a method that waits for the call, and in one of `Awaited` a coroutine.
"""

from __future__ import annotations

import atexit
import functools
import inspect
import os
import threading
from collections.abc import Callable, Coroutine
from datetime import timedelta
from typing import Any, Concatenate, Generic, ParamSpec, TypeAlias, TypeVar, overload

from . import _native
from ._loop import Manager, Opening, finish
from ._native import Call

P = ParamSpec("P")
T = TypeVar("T")

Fields: TypeAlias = tuple[Any, ...]
Seconds: TypeAlias = float | timedelta

_native.set_main_thread(threading.main_thread().ident or 0)
atexit.register(_native.prepare_exit)
os.register_at_fork(after_in_child=lambda: _native.set_main_thread(threading.get_ident()))


class _Definition:
    start: Callable[..., Call[Any]]

    def blocking(self) -> Callable[..., Any]:
        start = self.start

        def method(*arguments: Any, **options: Any) -> Any:
            return start(*arguments, **options).outcome

        return method

    def awaited(self) -> Callable[..., Any]:
        start = self.start

        async def method(*arguments: Any, **options: Any) -> Any:
            return await finish(start(*arguments, **options))

        return method


class operation(_Definition, Generic[P, T]):
    """Marks a method that returns a call."""

    def __init__(self, start: Callable[Concatenate[Any, P], Call[T]]) -> None:
        self.start = start

    @overload
    def __get__(self, instance: Blocking, owner: type) -> Callable[P, T]: ...
    @overload
    def __get__(self, instance: Awaited, owner: type) -> Callable[P, Coroutine[Any, Any, T]]: ...
    def __get__(self, instance: object, owner: type) -> object:
        return self


class opening(_Definition, Generic[P, T]):
    """As `operation`, for a result that is a context manager."""

    def __init__(self, start: Callable[Concatenate[Any, P], Call[T]]) -> None:
        self.start = start

    @overload
    def __get__(self, instance: Blocking, owner: type) -> Callable[P, T]: ...
    @overload
    def __get__(
        self: opening[P, Manager], instance: Awaited, owner: type
    ) -> Callable[P, Opening[Manager]]: ...
    def __get__(self, instance: object, owner: type) -> object:
        return self

    def awaited(self) -> Callable[..., Any]:
        method = super().awaited()
        return lambda *arguments, **options: Opening(method(*arguments, **options))


def _define(cls: type, make: Callable[[_Definition], Callable[..., Any]]) -> None:
    for name in dir(cls):
        definition = inspect.getattr_static(cls, name, None)
        if isinstance(definition, _Definition):
            method = functools.wraps(definition.start)(make(definition))
            # `help` is to show the call's result, and not the call.
            signature = inspect.signature(definition.start)
            result = signature.return_annotation.removeprefix("Call[").removesuffix("]")
            vars(method)["__signature__"] = signature.replace(return_annotation=result)
            setattr(cls, name, method)


class Blocking:
    """Its subclasses' operations block."""

    __slots__ = ()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        _define(cls, lambda definition: definition.blocking())


class Awaited:
    """Its subclasses' operations are coroutines."""

    __slots__ = ()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        _define(cls, lambda definition: definition.awaited())
