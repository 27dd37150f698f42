"""The admin app: the token check, and the plumbing between HTTP and the table of operations."""

import hashlib
import hmac
import json
from collections.abc import Awaitable, Callable, Mapping
from decimal import Decimal
from functools import cache
from typing import Unpack

from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route
from starlette.types import Receive, Scope, Send

from x402_pricing.errors import CommitUnknown, ConfigError, StoreError, log
from x402_pricing.keywords import SettingKeys
from x402_pricing.pricing import Config, open_shop
from x402_pricing.shop.for_operators import check_admin_token, drive, load_json

from .._shared.asgi import split_path
from . import buyers, dashboard, payments, records, sales
from .operations import ApiCall, ApiError, Operation, openapi
from .queries import read_query

MAX_BODY = 256 * 1024
# Where the admin answers when it shares a server's root with a gateway.
PATHS = ("/api/governance/", "/v0/prices/", "/dashboard/", "/metrics/")
# And here, unless the request is for one of the gateway's routes and lacks the token.
YIELDING_PATHS = (
    "/api/payments/",
    "/api/buyers/",
    "/api/report/",
    "/api/route-prices/",
    "/api/channels/",
)
_API = (
    *records.OPERATIONS,
    *buyers.OPERATIONS,
    *payments.OPERATIONS,
    *sales.OPERATIONS,
    *dashboard.OPERATIONS,
)
_HEADERS = {"cache-control": "no-store", "x-content-type-options": "nosniff"}
_STORE_DOWN = "The store cannot be reached; try again."
_MAY_BE_SAVED = "The store went away, and may have saved this; look before you try again."


@cache
def _document() -> dict[str, object]:
    return openapi(_API)


_ALL = (
    *_API,
    *dashboard.PAGE_OPERATIONS,
    *(
        Operation("GET", f"{root}/openapi.json", "This document", lambda _: _document())
        for root in ("", "/api/governance")
    ),
)


class AdminApp:
    """The admin API and the dashboard, as an ASGI app to mount or to serve.

    Args:
        config: The path of a settings file, a mapping of settings, or a `Pricing` to share. By
            default it is the file that `X402_CONFIG` names, if any.
        token: What every request must send as its bearer token, in 16 characters or more. By
            default it is the setting `admin.token`.
        **settings: Any setting, such as `store`. These win over `config` and the environment.

    Raises:
        ConfigError: A setting is wrong, or there is no token.
    """

    def __init__(
        self, config: Config = None, *, token: str | None = None, **settings: Unpack[SettingKeys]
    ) -> None:
        self._handle = open_shop(config, settings)
        token = token or self._handle.get().settings.root.admin.token
        if token is None:
            raise ConfigError(
                'there is no admin without a token; set admin: {token: "${ADMIN_TOKEN}"}'
            )
        check_admin_token(token)
        self._digest = hashlib.sha256(token.encode()).digest()
        by_path: dict[str, dict[str, Operation]] = {}
        for operation in _ALL:
            by_path.setdefault(operation.path, {})[operation.method] = operation
        routes = [
            Route(path, self._endpoint(methods), methods=list(methods))
            for path, methods in by_path.items()
        ]
        self._app = Starlette(routes=routes, exception_handlers={HTTPException: _routing_error})

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "websocket":
            return await send({"type": "websocket.close", "code": 1008})
        if scope["type"] == "lifespan" or self._is_admin(scope):
            return await self._app(scope, receive, send)
        if (
            scope["method"] == "GET"
            and split_path(scope, scope.get("root_path", ""))[1].rstrip("/") == "/dashboard"
        ):
            response = dashboard.page(401)
        else:
            response = _error(
                ApiError(401, "Send the admin token as: Authorization: Bearer TOKEN.")
            )
        response.headers.update(_HEADERS | {"www-authenticate": "Bearer"})
        return await response(scope, receive, send)

    def _is_admin(self, scope: Scope) -> bool:
        scheme, _, token = dict(scope["headers"]).get(b"authorization", b"").partition(b" ")
        # Digests, so that the comparison gives away not even the token's length.
        return (
            hmac.compare_digest(hashlib.sha256(token.strip()).digest(), self._digest)
            and scheme.lower() == b"bearer"
        )

    def _endpoint(
        self, methods: Mapping[str, Operation]
    ) -> Callable[[Request], Awaitable[Response]]:
        async def endpoint(request: Request) -> Response:
            operation = methods.get(request.method) or methods["GET"]
            try:
                query = read_query(operation, request.query_params.multi_items())
                body = await _read_json(request, operation) if operation.body else None
                actor = f"admin API, from {request.client.host}" if request.client else "admin API"
                call = ApiCall(
                    self._handle.get(), request.path_params.get("id", ""), query, body, actor
                )
                response = await run_in_threadpool(self._run, operation, call)
            except ApiError as error:
                response = _error(error)
            except StoreError as error:
                log.error("the admin API cannot use the store: %s", error)
                message = _MAY_BE_SAVED if isinstance(error, CommitUnknown) else _STORE_DOWN
                response = _error(ApiError(503, message))
            response.headers.update(_HEADERS)
            return response

        return endpoint

    def _run(self, operation: Operation, call: ApiCall) -> Response:
        drive(call.shop.upkeep.get_ready(insist=True))
        if not call.shop.connection.ready:
            raise StoreError("it has not been opened yet")
        result = operation.run(call)
        if isinstance(result, Response):
            return result
        return (
            Response(status_code=204)
            if operation.status == 204
            else _json(result, operation.status)
        )


async def _read_json(request: Request, operation: Operation) -> object:
    body = bytearray()
    async for chunk in request.stream():
        body += chunk
        if len(body) > MAX_BODY:
            raise ApiError(413, f"The body is over the limit of {MAX_BODY >> 10} KiB.")
    if not (body or operation.needs_body):
        return {}
    try:
        document = load_json(body, parse_float=Decimal, parse_constant=_refuse)
        # Half a surrogate pair cannot be stored.
        json.dumps(document, ensure_ascii=False, default=str).encode()
    except (ValueError, ArithmeticError):
        raise ApiError(400, "The body is not valid JSON.") from None
    return document


def _refuse(constant: str) -> None:
    raise ValueError(constant)


def _json(content: object, status: int) -> Response:
    return Response(json.dumps(content, default=float), status, media_type="application/json")


def _error(error: ApiError) -> Response:
    return _json(error.body(), error.status)


def _routing_error(request: Request, error: Exception) -> Response:
    assert isinstance(error, HTTPException)
    response = _error(ApiError(error.status_code, error.detail))
    response.headers.update(error.headers or {})
    return response
