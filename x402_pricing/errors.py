"""The errors that cross module borders."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from decimal import Decimal

log = logging.getLogger("x402_pricing")


class ConfigError(ValueError):
    """Bad settings, raised when they are loaded. Its message names the place, the cause and the fix."""

    _keys: tuple[str | int, ...] = ()


@contextmanager
def under(*keys: str | int) -> Iterator[None]:
    """Note where in the settings a `ConfigError` arose, so that the loader can name its line."""
    try:
        yield
    except ConfigError as error:
        error._keys = keys + error._keys
        raise


class RequestError(Exception):
    """A request that is turned away with an HTTP error other than a 402."""

    def __init__(
        self,
        status: int,
        code: str,
        message: str,
        retry_after: int | None = None,
        details: Mapping[str, str] | None = None,
    ) -> None:
        """`details` are more fields for the answer."""
        super().__init__(message)
        self.details = details or {}
        self.status, self.code, self.message, self.retry_after = status, code, message, retry_after

    def as_json(self) -> dict[str, str]:
        return {"error": self.code, "message": self.message, **self.details}


class Unpriceable(RequestError):
    """A request that a price has no answer for. A route's `fallback` may take it."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(400, code, message)


class StoreError(Exception):
    """The store is down, full or read-only."""


class CommitUnknown(StoreError):
    """The store went away during a commit, and did not come back to say whether it was made."""


def store_down() -> RequestError:
    return RequestError(
        503, "store_unavailable", "Payments cannot be recorded now; nothing was charged.", 5
    )


def price_failed() -> RequestError:
    return RequestError(
        500, "price_failed", "The price could not be worked out; nothing was charged."
    )


def excerpt(value: object, limit: int = 60) -> str:
    """Quote somebody's text for a message or a log: short, and with control characters escaped."""
    shown = value[: limit + 1] if isinstance(value, str) else value
    text = str(shown) if isinstance(shown, Decimal) else repr(shown)
    return text if len(text) <= limit + 2 else text[:limit] + "..."


def printable(value: object) -> str:
    """Text from buyers must not be able to steer a terminal."""
    text = "" if value is None else str(value)
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
