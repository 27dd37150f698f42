"""Changes to values that are worked out first, and may then be committed or dropped."""

from collections.abc import Mapping
from typing import Any, Protocol, TypeAlias

from ..values.json_codec import decode, encode

# By key: the new value, and when it expires.
Changes: TypeAlias = Mapping[str, tuple[object, float | None]]


class Values(Protocol):
    """The part of a `Transaction` that a `Draft` has too."""

    def get(self, key: str) -> Any: ...

    def set(self, key: str, value: object, expires: float | None = None) -> None: ...


class Draft:
    """Reads as `stored` would with its changes made. Without `stored`, it begins empty."""

    def __init__(self, stored: Values | None) -> None:
        self._stored = stored
        self.changes: dict[str, tuple[object, float | None]] = {}

    def get(self, key: str) -> Any:
        if key in self.changes:
            return decode(encode(self.changes[key][0]))
        return self._stored.get(key) if self._stored else None

    def set(self, key: str, value: object, expires: float | None = None) -> None:
        self.changes[key] = value, expires


def commit(txn: Values, changes: Changes) -> None:
    for key, (value, expires) in changes.items():
        txn.set(key, value, expires)
