"""A sale within a Flask request: made at the view, settled after `after_request`, and watched through teardown."""

import threading
from collections.abc import Callable, Iterable
from functools import wraps
from typing import Any, cast
from wsgiref.types import StartResponse

from flask import Flask, Request, Response, current_app, g, request, request_finished
from flask import request_tearing_down as request_ended
from flask.globals import request_ctx
from werkzeug.datastructures import Headers
from werkzeug.wsgi import ClosingIterator

from x402_pricing.errors import log
from x402_pricing.shop.for_web import Delivery, Reply, RouteSpec, Shop, drive

from ._app_shops import EXTENSION, AppShops
from ._flask_request import FlaskRequest
from ._flask_views import route_and_price
from ._wsgi import PAYMENT, SHOPS, already_charged, decoded
from ._wsgi_delivery import deliver

CHECKED_OUT = "x402_pricing.checked_out"
_CHARGED = "_x402_pricing_charged"  # on `g`, which outlasts the request's own teardown
_CONTEXT = "x402_pricing.context"
_DELIVERY = "x402_pricing.delivery"
_opening = threading.Lock()


def shop_of(app: Flask) -> Shop:
    """For a request that has not come through the middleware."""
    if EXTENSION not in app.extensions:
        with _opening:
            if EXTENSION not in app.extensions:
                app.extensions[EXTENSION] = AppShops(None, {}, app)
                warn_of_unsold_routes(app)
    shops: AppShops = app.extensions[EXTENSION]
    return shops.for_app(app)


def warn_of_unsold_routes(app: Flask) -> None:
    configured = app.extensions[EXTENSION].for_app(app).routes.configured
    names = [route.name for _, route in configured if not route.free]
    if names:
        log.warning(
            "%s in the settings is free, since requests do not pass the middleware; "
            "write app.wsgi_app = PricingMiddleware(app.wsgi_app)",
            names[0] if len(names) == 1 else f"{names[0]}, like every route",
        )


def check_out(spec: RouteSpec) -> Response | None:
    """The refusal, or None if the view may run."""
    current: Request = request._get_current_object()  # type: ignore[attr-defined]
    app: Flask = current_app._get_current_object()  # type: ignore[attr-defined]
    environ, rule = current.environ, current.url_rule
    environ[CHECKED_OUT] = True
    if already_charged(environ):
        return None
    shop = environ[SHOPS].for_app(app) if SHOPS in environ else shop_of(app)
    route, price = route_and_price(
        shop,
        spec,
        "GET" if current.method == "HEAD" else current.method,
        rule.rule if rule else "/*",
    )
    params = {name: str(value) for name, value in (current.view_args or {}).items()}
    priced = FlaskRequest(environ, current.root_path, decoded(environ.get("PATH_INFO", "")), params)
    outcome = drive(shop.edge.sell(route, price, priced))
    if isinstance(outcome, Reply):
        return Response(outcome.body, outcome.status, outcome.headers)
    environ[PAYMENT], environ[_DELIVERY] = outcome.payment, outcome
    outcome.announce()
    return None


def _settle(app: Flask, response: Response, **_: object) -> None:
    """After the app's own `after_request` functions, which may still fail the request or add to the goods."""
    if _DELIVERY not in request.environ:
        return
    body: Iterable[bytes] = cast(Iterable[bytes], response.response)
    if response.is_sequence:
        body = list(response.iter_encoded())
    elif not response.direct_passthrough:
        body = ClosingIterator(response.iter_encoded(), getattr(body, "close", None))

    def respond(start_response: StartResponse) -> Iterable[bytes]:
        start_response(response.status, response.headers.to_wsgi_list())
        return body

    # Only now, since from here on `deliver` ends the sale whatever happens.
    delivery: Delivery = request.environ.pop(_DELIVERY)
    response.status, headers, delivered = deliver(delivery, respond)
    response.headers = Headers(headers)
    setattr(g, _CHARGED, delivery)
    if delivered is not body:
        response.response, response.direct_passthrough = delivered, False


def _end(app: Flask, exc: BaseException | None = None, **_: object) -> None:
    _abandon_if_open()
    if isinstance(exc, Exception):
        _flag_failure()


def note_start() -> None:
    g.pop(_CHARGED, None)  # an app context may outlast its requests
    request.environ[_CONTEXT] = _this_context()


def _this_context() -> int:
    return id(request_ctx._get_current_object())  # type: ignore[attr-defined]


def _abandon_if_open() -> None:
    context = _this_context()
    if request.environ.get(_CONTEXT, context) != context:
        return  # a copy, as made for a thread, is torn down while the request goes on
    delivery: Delivery | None = request.environ.pop(_DELIVERY, None)
    if delivery is not None:
        drive(delivery.abandon("the handler raised"))


def _flag_failure() -> None:
    delivery: Delivery | None = g.pop(_CHARGED, None)
    if delivery is not None:
        drive(delivery.fail_late())


def watch_teardown(app: Flask) -> None:
    tear_down_request = _flagging_failure(app.do_teardown_request)

    def end_request(*args: Any, **kwargs: Any) -> None:
        # Flask's signal is skipped if a teardown function raises. A sale that was
        # left open would be taken to cover this thread's next request.
        try:
            tear_down_request(*args, **kwargs)
        finally:
            _abandon_if_open()

    app.do_teardown_request = end_request  # type: ignore[method-assign]
    app.do_teardown_appcontext = _flagging_failure(app.do_teardown_appcontext)  # type: ignore[method-assign]


def _flagging_failure(tear_down: Callable[..., None]) -> Callable[..., None]:
    """An app may commit its work there, which is after the payment has been settled."""

    @wraps(tear_down)
    def watched(*args: Any, **kwargs: Any) -> None:
        try:
            tear_down(*args, **kwargs)
        except Exception:
            _flag_failure()
            raise

    return watched


request_finished.connect(_settle, weak=False)
request_ended.connect(_end, weak=False)
