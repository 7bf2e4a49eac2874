"""A node inside the program."""

from __future__ import annotations

import os
import weakref
from typing import Self

from . import _native
from ._blocking import Space, connect
from ._calls import Seconds
from ._settings import DEFAULT_NODES, Path


class Node:
    """A node that `serve` has started. It runs until it is closed, or the program ends."""

    def __init__(self, native: _native.Node) -> None:
        self._native = native
        self._spaces: weakref.WeakSet[Space] = weakref.WeakSet()

    @property
    def address(self) -> str:
        """The `host:port` that it listens on."""
        return self._native.address

    def connect(self, space: str | None = None, *, lease: Seconds | None = None) -> Space:
        """Opens one of its spaces, by its local socket if it has one."""
        nodes = self._native.socket or self.address
        handle = connect(nodes, space=space, creds=self._native.creds, lease=lease)
        self._spaces.add(handle)
        return handle

    def close(self) -> None:
        """Closes the handles from its `connect`, and stops. In a forked child the node goes on."""
        for handle in list(self._spaces):
            handle.close()
        self._native.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Node at {self.address}>"


def serve(
    listen: str = DEFAULT_NODES,
    *,
    data: Path | None = None,
    socket: Path | None = None,
    creds: Path | None = None,
    max_memory: int | None = None,
) -> Node:
    """Starts a node on threads of this process, as `linda serve` would in one of its own.

    It keeps its tuples in the folder `data`, or else in memory. Port 0 picks a free port. With
    `socket` it also listens on that Unix socket, which is faster. `creds` is a node's credentials.
    By default it uses this user's, and makes them if there are none, so that `connect()` and the
    `linda` command need no settings. Past `max_memory` bytes it refuses puts.

    Raises `Unavailable` if the address, the socket or the folder is in use, and `Invalid`.
    """
    paths = (None if path is None else os.fspath(path) for path in (data, socket, creds))
    return Node(_native.Node(listen, max_memory, *paths))
