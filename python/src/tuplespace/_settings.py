"""How to reach a space."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import TypeAlias

from . import _native
from ._calls import Seconds
from ._errors import Invalid

Path: TypeAlias = str | os.PathLike[str]

DEFAULT_NODES = "127.0.0.1:7401"


@dataclass(frozen=True)
class Settings:
    """All that another process needs to reach the same space. It has no secret, only a path."""

    nodes: str
    space: str
    creds: str | None
    lease: float
    timeout: float
    label: str | None

    @staticmethod
    def of(
        nodes: str | None,
        space: str | None,
        creds: Path | None,
        lease: Seconds | None,
        timeout: Seconds,
        label: str | None,
    ) -> Settings:
        """What is not given comes from the variables that the `linda` command reads."""
        creds = _variable("CREDS") if creds is None else creds
        return Settings(
            nodes=_native.Handle.complete_addresses(
                (_variable("NODES") or DEFAULT_NODES) if nodes is None else nodes
            ),
            space=(_variable("SPACE") or "default") if space is None else space,
            creds=None if creds is None else os.path.abspath(creds),
            lease=_default_lease() if lease is None else _native.seconds(lease),
            timeout=_native.seconds(timeout),
            label=_variable("LABEL") if label is None else label,
        )

    def handle(self) -> _native.Handle:
        """One that connects on first use."""
        return _native.Handle.remote(
            self.nodes, self.space, self.creds, self.lease, self.timeout, self.label
        )


def _variable(name: str) -> str | None:
    return os.environ.get(f"LINDA_{name}") or None


def _default_lease() -> float:
    try:
        return _native.parse_duration(_variable("LEASE") or "10s")
    except Invalid as error:
        raise Invalid(f"LINDA_LEASE is {error}") from None
