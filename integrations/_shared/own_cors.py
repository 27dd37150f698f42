"""The `cors` setting. Starlette's middleware decides, for the gateway and for our own replies alike."""

from collections.abc import Iterable
from typing import Any
from weakref import WeakKeyDictionary

from starlette.middleware.cors import CORSMiddleware
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from x402_pricing.errors import RequestError
from x402_pricing.shop.for_web import (
    EXPOSED,
    Audit,
    CorsSettings,
    Headers,
    Reply,
    Request,
    Route,
    RouteIndex,
    Shop,
    header_of,
    read_template,
)

from .asgi import START, encoded, headers_of
from .coroutines import finish

_OF_A_PAYMENT = ("payment-signature", "payment-pass", "x-payment", "sign-in-with-x")
_ASKED_METHOD, _ASKED_HEADERS = "access-control-request-method", "access-control-request-headers"
_MOST_SEGMENTS = 100
_EXPOSE = "access-control-expose-headers"


def cors_middleware(app: ASGIApp, cors: CorsSettings) -> ASGIApp:
    return CORSMiddleware(
        app,
        allow_origins=cors.allowed_origins,
        allow_methods=[method.upper() for method in cors.allowed_methods],
        # The official clients send the last one with a paid retry.
        allow_headers=[*cors.allowed_headers, *_OF_A_PAYMENT, _EXPOSE],
        allow_credentials=cors.credentials,
        expose_headers=[
            *cors.exposed_headers,
            EXPOSED,
            "PAYMENT-FREE-REMAINING, PAYMENT-FREE-RESET",
        ],
        max_age=cors.max_age,
    )


class OwnCors:
    def __init__(self, cors: CorsSettings) -> None:
        self._middleware = cors_middleware(_answer_nothing, cors)

    def add_to(self, headers: Headers, asked_with: Iterable[tuple[str, str]]) -> Headers:
        """Those of a response, given those of its request. Where the app has spoken, its word stands."""
        if header_of(headers, "access-control-allow-origin"):
            return headers
        added = self._ask("GET", asked_with).headers
        return [*headers, *(each for each in added if each not in headers)]

    def preflight(self, request: Request, index: RouteIndex[Any], audit: Audit) -> Reply | None:
        """Its answer, if it is a preflight for a path of ours, for one with a price, or for a payment."""
        method = request.header(_ASKED_METHOD)
        if not (method and request.header("origin")):
            return None
        asked = (request.header(_ASKED_HEADERS) or "").lower().replace(",", " ").split()
        is_for_paying = not set(asked).isdisjoint(_OF_A_PAYMENT)
        if not (is_for_paying or _is_ours(request, method.upper(), index, audit)):
            return None
        names = request.header_names()
        return self._ask("OPTIONS", ((name, request.header(name) or "") for name in names))

    def _ask(self, method: str, headers: Iterable[tuple[str, str]]) -> Reply:
        messages: list[Message] = []

        async def keep(message: Message) -> None:
            messages.append(message)

        lowered = encoded([(name.lower(), value) for name, value in headers])
        scope = {"type": "http", "method": method, "headers": lowered}
        nothing_to_receive: Any = None
        finish(self._middleware(scope, nothing_to_receive, keep))  # type: ignore[arg-type]
        start, *rest = messages
        return Reply(start["status"], headers_of(start), b"".join(each["body"] for each in rest))


async def _answer_nothing(scope: Scope, receive: Receive, send: Send) -> None:
    await send({"type": START, "status": 200, "headers": []})


def _is_ours(request: Request, method: str, index: RouteIndex[Any], audit: Audit) -> bool:
    path = request.path.removeprefix(request.root)
    try:
        found = index.find(method, path, request.root)
    except RequestError:
        return True
    if found and not (isinstance(found[0], Route) and found[0].free):
        return True
    if path.count("/") > _MOST_SEGMENTS:  # comparing patterns takes time by their square
        return False
    in_app = audit.app_routes.overlapping(read_template(method, path))
    return any(route.charges_in_code for route in in_app)


_by_shop: WeakKeyDictionary[Shop, OwnCors] = WeakKeyDictionary()


def own_cors(shop: Shop) -> OwnCors | None:
    cors = shop.settings.root.cors
    if cors is not None and shop not in _by_shop:
        _by_shop[shop] = OwnCors(cors)
    return _by_shop[shop] if cors else None
