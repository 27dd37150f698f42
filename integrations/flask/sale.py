"""The way of a Flask request through a sale, in its order.

1. It starts. At an app's first, `_watch` puts steps 2, 4 and 5 around the app's own methods.
2. It is dispatched. The decorators above `@paywall` run first, so that a login or a rate limit comes
   before a payment. If one answers in the view's place, as a cache does, that answer is sold.
3. It is checked out at `@paywall` or `require_payment`. A refusal passes those decorators as an
   exception, so that none can keep it.
4. It is settled, after the app's `after_request` functions, which may still fail it or add to the goods.
5. It is torn down, where an app may commit its work, and so still fail.
"""

import copy
import threading
from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import Any, cast
from wsgiref.types import StartResponse, WSGIEnvironment

import wrapt
from flask import Flask, Request, Response, current_app, g, request, request_started
from flask.globals import request_ctx
from werkzeug.datastructures import Headers
from werkzeug.exceptions import HTTPException
from werkzeug.wsgi import ClosingIterator

from x402_pricing.errors import attached_wrongly, log
from x402_pricing.shop.for_web import (
    SOLD,
    TOO_LATE,
    Audit,
    Event,
    HttpDelivery,
    Reply,
    RouteSpec,
    Shop,
    before_handler,
    drive,
    error_reply,
    in_braces,
)

from .._shared.apps import take_survey
from .._shared.own_cors import OwnCors, own_cors
from .._shared.wsgi import SHOPS, cors_headers_in, decoded
from .._shared.wsgi_response import ClosingChunks, SoldResponse
from .body import FlaskRequest
from .cors import add_cross_origin, own_preflight
from .decorators import gives_nothing
from .shops import EXTENSION, shop_of, warn_of_unsold_routes
from .views import Guarded, PricesOfViews, in_code_of

_IS_WATCHED = "x402_pricing.is_watched"
_PROGRESS = "_x402_pricing_progress"  # on the request, since an environ may be used again
_DELIVERED = "_x402_pricing_delivered"  # on `g`, which outlasts the request's own teardown
_watching = threading.Lock()


class _Progress:
    """How far one request has come."""

    is_dispatching = False
    has_met_paywall = False
    has_required = False  # a payment, from inside the app
    is_answered = False
    delivery: HttpDelivery | None = None  # until it is settled
    refusal: Response | None = None  # by `require_payment`
    cors: OwnCors | None = None  # once it has met a price

    def __init__(self) -> None:
        self.context = _this_context()


class _Refused(BaseException):
    """Not an `Exception`, so that no decorator takes it for an error to handle."""

    def __init__(self, response: Response) -> None:
        self.response = response


def _this_request() -> Request:
    return request._get_current_object()  # type: ignore[attr-defined, no-any-return]


def _this_context() -> int:
    return id(request_ctx._get_current_object())  # type: ignore[attr-defined]


def _progress_of(current: Request) -> _Progress:
    progress: _Progress | None = vars(current).get(_PROGRESS)
    if progress is None:
        progress = vars(current)[_PROGRESS] = _Progress()
    return progress


# 1. Starting


@cache  # once
def watch_requests() -> None:
    """Those of every app, since a decorator alone has no earlier sight of its own."""
    request_started.connect(_start, weak=False)


def _start(app: Flask, **_: object) -> None:
    g.pop(_DELIVERED, None)  # an app context may outlast its requests
    _progress_of(_this_request()).is_answered = False  # an app may dispatch it again
    if _IS_WATCHED not in app.extensions:
        _watch(app)


def _watch(app: Any) -> None:
    with _watching:
        if _IS_WATCHED in app.extensions:
            return
        app.dispatch_request = partial(_dispatch, app, PricesOfViews(app), app.dispatch_request)
        app.finalize_request = partial(_settle, app.finalize_request)
        app.do_teardown_request = partial(_tear_down_request, app.do_teardown_request)
        app.do_teardown_appcontext = partial(_tear_down, app.do_teardown_appcontext)
        app.extensions[_IS_WATCHED] = True
    if SHOPS not in request.environ:
        Audit(partial(take_survey, app)).report(request.root_path)
        if EXTENSION in app.extensions:
            warn_of_unsold_routes(app)


# 2. Dispatching


def _dispatch(app: Flask, prices: PricesOfViews, dispatch: Callable[..., Any], *args: Any) -> Any:
    current = _this_request()
    view = app.view_functions.get(current.endpoint or "")
    if view is None:
        return dispatch(*args)
    spec, progress = prices.of(view, current), _progress_of(current)
    is_a_preflight = "HTTP_ACCESS_CONTROL_REQUEST_METHOD" in current.environ
    if (
        is_a_preflight
        and current.method == "OPTIONS"
        and (preflight := own_preflight(app, current))
    ):
        return Response(preflight.body, preflight.status, preflight.headers)
    if SOLD in current.environ and not drive(before_handler(current.environ)):
        return Response(status=402)  # the middleware sends the refusal in its place
    progress.is_dispatching = True
    try:
        result = dispatch(*args)
    except _Refused as refused:
        return _with_cors(view, refused.response)
    except HTTPException as error:
        if spec is None or error.response is None or progress.has_met_paywall:
            raise
        result = error.response
    finally:
        progress.is_dispatching = False
    if spec is None or (type(view) is Guarded and progress.has_met_paywall):
        return result
    # A cache may keep this very object, and a receipt or a refusal must not be kept with it.
    response = copy.copy(app.make_response(result))
    response.headers = response.headers.copy()
    if progress.has_met_paywall or gives_nothing(app, response):
        return response
    refusal = check_out(spec)
    if refusal is None:
        return response
    response.close()
    return _with_cors(view, refusal)


def _with_cors(view: object, refusal: Response) -> Response:
    if "HTTP_ORIGIN" in request.environ:
        refusal = add_cross_origin(view, refusal)
    return refusal


# 3. Checking out


def check_out(spec: RouteSpec, is_per_request: bool = False) -> Response | None:
    """None if the view may run. A refusal is returned only outside a view, as in a `before_request` function."""
    progress = _progress_of(_this_request())
    progress.has_met_paywall = True
    shop, priced, rule = _arrive(progress)
    if is_per_request:
        route, price = shop.routes.for_one_request(priced.method, in_braces(rule), spec)
    else:
        in_code = in_code_of(spec, rule)
        known = shop.routes.known_in_code(priced.method, in_code.key)
        route = known or shop.routes.add_in_code(priced.method, in_code)
        price = None
    if progress.has_required:
        selling = shop.edge.require(route, price or route.bound, priced, progress.delivery)
    else:
        selling = shop.edge.sell(route, price, priced)
    refusal = progress.refusal or _adopt(drive(selling), priced, progress)
    if refusal is not None and progress.is_dispatching:
        raise _Refused(refusal)
    return refusal


def require(read_spec: Callable[[], RouteSpec]) -> None:
    """From inside a view. A refusal or a failure is sent whatever becomes of its exception."""
    app, progress = cast(Any, current_app)._get_current_object(), _progress_of(_this_request())
    if progress.is_answered:
        raise RuntimeError(TOO_LATE)
    if _IS_WATCHED not in app.extensions:
        _watch(app)
    progress.has_required = True
    try:
        if progress.refusal is None:
            spec = read_spec()
            shop, priced, rule = _arrive(progress)
            route, price = shop.routes.for_one_request(priced.method, in_braces(rule), spec)
            outcome = drive(shop.edge.require(route, price, priced, progress.delivery))
            progress.refusal = _adopt(outcome, priced, progress)
    except BaseException as error:
        log.error("require_payment failed, so nothing was served: %s", error)
        status, headers, body = error_reply(attached_wrongly())
        progress.refusal = Response(body, status, headers)
        raise
    if progress.refusal is not None:
        raise HTTPException(response=progress.refusal)


def _arrive(progress: _Progress) -> tuple[Shop, FlaskRequest, str]:
    """With the rule that it was routed by."""
    current, app = _this_request(), cast(Any, current_app)._get_current_object()
    if _IS_WATCHED not in app.extensions:  # the first price was made in this very request
        _watch(app)
    environ = current.environ
    shop = environ[SHOPS].for_app(app) if SHOPS in environ else shop_of(app)
    progress.cors = own_cors(shop)
    params = {name: str(value) for name, value in (current.view_args or {}).items()}
    priced = FlaskRequest(environ, current.root_path, decoded(environ.get("PATH_INFO", "")), params)
    return shop, priced, current.url_rule.rule if current.url_rule else "/*"


def _adopt(
    outcome: Reply | HttpDelivery, priced: FlaskRequest, progress: _Progress
) -> Response | None:
    """Gives the refusal, if it is one."""
    if not isinstance(outcome, Reply):
        outcome.mark()
        if not outcome.is_free:
            progress.delivery = outcome
            priced.read_ahead()
        return None
    refusal = Response(outcome.body, outcome.status, outcome.headers)
    if discard_upload := priced.upload_discarder():
        refusal.call_on_close(discard_upload)
    return refusal


# 4. Settling


def _settle(finalize: Callable[..., Response], *args: Any, **kwargs: Any) -> Response:
    progress = _progress_of(_this_request())
    progress.is_answered = True
    if progress.refusal is not None:  # the answer is the last argument, after any context
        view = current_app.view_functions.get(request.endpoint or "")
        args = (*args[:-1], _with_cors(view, progress.refusal))
    response = finalize(*args, **kwargs)
    if progress.cors:
        asked_with = cors_headers_in(request.environ)
        response.headers = Headers(
            progress.cors.add_to(response.headers.to_wsgi_list(), asked_with)
        )
    if progress.delivery is None:
        return response
    body: Iterable[bytes] = cast(Iterable[bytes], response.response)
    if response.is_sequence:
        body = list(response.iter_encoded())
    elif not response.direct_passthrough:
        body = ClosingIterator(response.iter_encoded(), getattr(body, "close", None))

    def respond(start_response: StartResponse) -> Iterable[bytes]:
        start_response(response.status, response.headers.to_wsgi_list())
        return body

    # Only now, since from here on `SoldResponse` ends the sale whatever happens.
    delivery, progress.delivery = progress.delivery, None
    sold = SoldResponse(delivery, respond)
    setattr(g, _DELIVERED, delivery)
    response.status, response.headers = sold.status, Headers(sold.headers)
    if isinstance(sold.body, ClosingChunks):
        response.call_on_close(sold.close)
    elif sold.body is not body:
        response.response, response.direct_passthrough = sold.body, False
    return cast(Response, _ForTheServer(response, sold))


class _ForTheServer(wrapt.ObjectProxy):  # type: ignore[type-arg]  # wrapt 2.0 takes none
    """A response that learns whether the server takes it, of which Flask says nothing."""

    def __init__(self, response: Response, sold: SoldResponse) -> None:
        super().__init__(response)
        self._self_sold = sold

    def __call__(self, environ: WSGIEnvironment, start_response: StartResponse) -> Any:
        try:
            return self.__wrapped__(environ, start_response)
        except BaseException:
            self._self_sold.fail()
            raise


# 5. Tearing down


def _tear_down_request(tear_down: Callable[..., None], *args: Any, **kwargs: Any) -> None:
    try:
        _tear_down(tear_down, *args, **kwargs)
    finally:
        progress = _progress_of(_this_request())
        # A copy of the context, as made for a thread, is torn down while the request goes on.
        if progress.delivery and progress.context == _this_context():
            drive(progress.delivery.take(Event.RAISED))


def _tear_down(tear_down: Callable[..., None], *args: Any, **kwargs: Any) -> None:
    try:
        tear_down(*args, **kwargs)
    except Exception:
        if delivery := g.get(_DELIVERED):
            drive(delivery.take(Event.RAISED))
        raise
