"""A decorator that puts a price on a Flask view."""

import inspect
import sys
import weakref
from collections.abc import Callable, Iterable
from types import FrameType, FunctionType
from typing import Any, TypeVar, cast
from wsgiref.types import StartResponse

from flask import Flask, Request, Response, current_app, request, request_finished, request_started
from flask import request_tearing_down as request_ended
from werkzeug.datastructures import FileStorage, Headers
from werkzeug.exceptions import HTTPException
from werkzeug.local import LocalProxy
from werkzeug.wsgi import ClosingIterator

from x402_pricing.errors import RequestError
from x402_pricing.shop.for_web import (
    Delivery,
    Payment,
    PriceLike,
    Reply,
    RouteSpec,
    drive,
    read_inline,
)

from ._flask_views import Guarded, bind, guards_of, shop_of
from ._wsgi import (
    PAYMENT,
    SHOP,
    WsgiRequest,
    already_charged,
    decoded,
    read_up_to,
    rejoined,
)
from ._wsgi_delivery import deliver

__all__ = ["current_payment", "paywall"]

View = TypeVar("View", bound=Callable[..., Any])
_DELIVERY = "x402_pricing.delivery"
_decorated: "weakref.WeakSet[object]" = weakref.WeakSet()


def _payment() -> Payment:
    if PAYMENT not in request.environ:
        raise RuntimeError(
            "this request has no payment; put @paywall(...) on its view, or a price on its route"
        )
    return cast(Payment, request.environ[PAYMENT])


current_payment = cast(Payment, LocalProxy(_payment))


def paywall(price: PriceLike | None = None, **route: Any) -> Callable[[View], View]:
    """Charge for a view, a method of a class-based view, or the whole class. Settings come from `app.config`.

    `route` takes a configured route's keys, such as `description`, `pay_to` and `settle`.
    """
    spec = read_inline(price, route)

    def guard(view: Callable[..., Any], _instance: object, args: Any, kwargs: Any) -> Any:
        refusal = _check_out(spec)
        if refusal is None:
            return view(*args, **kwargs)
        return _eventually(refusal) if inspect.iscoroutinefunction(view) else refusal

    def decorate(view: Any) -> Any:
        if hasattr(view, "as_view"):
            view.decorators = [*view.decorators, decorate]
            return view
        if inspect.isfunction(view) and _stands_above(view, sys._getframe(1)):
            _decorated.add(view)
        return Guarded(view, guard, spec)

    return decorate


def _stands_above(view: FunctionType, caller: FrameType) -> bool:
    """Whether `paywall` was written as this function's decorator, and not called on it later.

    Only the first is a mistake if Flask then routes the bare function, and only the caller's frame
    tells them apart: a decorator runs on a line within the function's own.
    """
    lines = [line for _, _, line in view.__code__.co_lines() if line]
    return caller.f_code.co_filename == view.__code__.co_filename and min(
        lines
    ) <= caller.f_lineno < max(lines)


async def _eventually(response: Response) -> Response:
    return response


class _FlaskRequest(WsgiRequest):
    def run(self) -> None:
        try:
            self.raw_body = read_up_to(request.stream, self.max_body + 1)
            if self.raw_body:
                request.stream = rejoined(self.raw_body, request.stream)
                return
            # Something has read it before us: Flask keeps either the bytes or the parsed form.
            self.raw_body = request.get_data()
            if not self.raw_body and (request.form or request.files):
                files = [(name, _describe(file)) for name, file in request.files.items(multi=True)]
                self.use_form([*request.form.items(multi=True), *files])
        except HTTPException as error:
            raise RequestError(
                error.code or 400, "unreadable_body", error.description or ""
            ) from None


def _describe(file: FileStorage) -> dict[str, object]:
    position, size = file.tell(), file.seek(0, 2)
    file.seek(position)
    return {"filename": file.filename, "size": size}


def _check_out(spec: RouteSpec) -> Response | None:
    current: Request = request._get_current_object()  # type: ignore[attr-defined]
    environ = current.environ
    if already_charged(environ):
        return None
    shop, rule = environ.get(SHOP) or shop_of(current_app), current.url_rule
    route = bind(
        shop,
        spec,
        "GET" if current.method == "HEAD" else current.method,
        rule.rule if rule else "/*",
    )
    params = {name: str(value) for name, value in (current.view_args or {}).items()}
    priced = _FlaskRequest(
        environ, current.root_path, decoded(environ.get("PATH_INFO", "")), params
    )
    outcome = drive(shop.edge.enter(route, priced))
    if isinstance(outcome, Reply):
        return Response(outcome.body, outcome.status, outcome.headers)
    environ[PAYMENT], environ[_DELIVERY] = outcome.payment, outcome
    outcome.announce()
    return None


def _refuse_unguarded(app: Flask) -> None:
    """With `@paywall` above the route's decorator, Flask has the bare function and would serve it for nothing."""
    view = app.view_functions.get(request.endpoint or "")
    if type(view) is not Guarded and inspect.isfunction(view) and view in _decorated:
        in_use = (
            guard.__wrapped__ for other in app.view_functions.values() for guard in guards_of(other)
        )
        if not any(wrapped is view for wrapped in in_use):
            raise RuntimeError(
                f"{view.__name__} is routed without its price; put @paywall below the route's decorator"
            )


def _settle(app: Flask, response: Response, **_: object) -> None:
    """After the app's own `after_request` functions, which may still fail the request or add to the goods."""
    delivery: Delivery | None = request.environ.pop(_DELIVERY, None)
    if delivery is None:
        return
    body: Iterable[bytes] = cast(Iterable[bytes], response.response)
    if response.is_sequence:
        body = list(response.iter_encoded())
    elif not response.direct_passthrough:
        body = ClosingIterator(response.iter_encoded(), getattr(body, "close", None))

    def respond(start_response: StartResponse) -> Iterable[bytes]:
        start_response(response.status, response.headers.to_wsgi_list())
        return body

    response.status, headers, delivered = deliver(delivery, respond)
    response.headers = Headers(headers)
    if delivered is not body:
        response.response, response.direct_passthrough = delivered, False


def _release(app: Flask, **_: object) -> None:
    delivery: Delivery | None = request.environ.pop(_DELIVERY, None)
    if delivery is not None:
        drive(delivery.abandon("the handler raised"))


request_started.connect(_refuse_unguarded, weak=False)
request_finished.connect(_settle, weak=False)
request_ended.connect(_release, weak=False)
