"""What a web framework tells the shared code about its apps."""

import sys
from collections.abc import Awaitable, Callable, Iterable, Mapping
from functools import cache
from importlib import import_module
from typing import Any, NamedTuple, TypeAlias

from x402_pricing.errors import REFUSAL_READERS, REFUSED, RequestError
from x402_pricing.shop.for_web import AppSchema, Headers, ShopHandle, Survey

from .. import _frameworks

# From a scope or an environ to the headers that the app would have added.
Cors: TypeAlias = Callable[[Mapping[str, Any]], Iterable[tuple[str, str]]]


class Framework:
    """A subclass overrides what applies to it, and is listed in `_frameworks.py`."""

    has_prices_in_code = False
    # Awaited with an ASGI request's `Exchange` before the app first reads its body.
    before_body: Callable[[Any], Awaitable[None]] | None = None

    def app_at(self, layer: object) -> Any:
        """The app that routes requests there, or None if that is no app of this framework."""
        raise NotImplementedError

    def inside(self, layer: object) -> list[object] | None:
        """What it passes requests to, if it is an object of this framework that must not be searched for that."""
        return None

    def speaks_asgi(self, app: Any) -> bool:
        return False

    def mounts(self, app: Any) -> Iterable[tuple[str, object]]:
        return ()

    def survey(self, survey: Survey, prefix: str, app: Any) -> None:
        """Add its own routes, without those of the apps that it mounts."""

    def attach(self, handle: ShopHandle, outermost: object, around: object) -> None:
        """When an ASGI middleware starts. `around` is the app that added it, if one did."""

    def watch(self, mounted: "Mounted") -> None:
        """At an ASGI middleware's first request."""

    def call_before_handlers(self, app: Any) -> bool:
        """Have it drive `before_handler` once nothing else can turn a request away. Gives whether it will."""
        return False

    def schema_of(self, app: Any) -> AppSchema | None:
        """How its handlers, and those of the apps that it mounts, will read a request."""
        return None

    def refusal_in(self, error: Exception) -> RequestError | None:
        """For an exception with which its handlers turn a caller away."""
        return None

    def asgi_cors(self, app: Any) -> Cors | None:
        """Of an extension that can only stand inside our middleware."""
        return None

    def wsgi_cors(self, app: Any) -> Cors | None:
        return None

    def settings_of(self, app: Any) -> dict[str, object] | None:
        """Its `X402_*` settings. None if it is no app of this framework, or they keep none."""
        return None

    def adopt(self, app: Any, shops: Any) -> None:
        """Let the `AppShops` of a WSGI middleware sell for the app's prices in code."""


class Mounted(NamedTuple):
    prefix: str
    outermost: object  # as it was mounted, with its middleware
    # Both are None if we cannot tell what answers here.
    app: Any
    framework: Framework | None


def refusal(status: int, detail: object, headers: Headers) -> RequestError | None:
    """A framework's exception, in the form of our own errors. Its `detail` is kept under that name."""
    if not 300 <= status <= 599:
        return None
    message = detail if isinstance(detail, str) else "The request is refused."
    error = RequestError(status, REFUSED, message, details={"detail": detail})
    lowered = [(name.lower(), str(value)) for name, value in headers]
    error.headers = [header for header in lowered if not header[0].startswith("content-")]
    return error


def _refusal_in(error: Exception) -> RequestError | None:
    return next(filter(None, (each.refusal_in(error) for each in frameworks_in_use())), None)


REFUSAL_READERS.append(_refusal_in)


def frameworks_in_use() -> tuple[Framework, ...]:
    """None is imported for our sake."""
    return _load(tuple(name for name in _frameworks.FRAMEWORKS if name in sys.modules))


@cache
def _load(names: tuple[str, ...]) -> tuple[Framework, ...]:
    modules = (
        import_module(_frameworks.FRAMEWORKS[name], _frameworks.__package__) for name in names
    )
    return tuple(module.FRAMEWORK for module in modules)
