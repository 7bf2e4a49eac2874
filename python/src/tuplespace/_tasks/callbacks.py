"""Running futures' callbacks apart from the thread that brings results, which they may wait for."""

from __future__ import annotations

import collections
import threading
from collections.abc import Callable

from .._errors import log


class Callbacks:
    """Runs them in order, on a thread that lives for as long as there are any."""

    def __init__(self) -> None:
        self._waiting: collections.deque[Callable[[], object]] = collections.deque()
        self._is_running = False
        self._lock = threading.Lock()

    def add(self, callback: Callable[[], object]) -> None:
        with self._lock:
            self._waiting.append(callback)
            if not self._is_running:
                threading.Thread(target=self._run, name="tuplespace-callbacks", daemon=True).start()
                self._is_running = True

    def _next(self) -> Callable[[], object] | None:
        with self._lock:
            self._is_running = bool(self._waiting)
            return self._waiting.popleft() if self._waiting else None

    def _run(self) -> None:
        while callback := self._next():
            try:
                callback()
            except BaseException:  # noqa: BLE001 - later ones must run
                log.exception("a future's callback has failed")
