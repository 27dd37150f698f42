"""Standing around a Flask view and all its decorators, so that none can skip the charge or keep a 402.

The decorators above `@paywall` run first, so that a login or a rate limit comes before a payment.
A refusal passes them as an exception. If one answers in the view's place, as a cache does, that
answer is sold.
"""

import copy
import threading
from collections.abc import Callable
from functools import partial
from typing import Any
from urllib.parse import parse_qsl, urlsplit

from flask import Flask, Request, Response, request, request_started
from werkzeug.exceptions import HTTPException

from x402_pricing.shop.for_web import Audit, RouteSpec

from ._app_shops import EXTENSION, AppShops
from ._cors import add_cross_origin
from ._flask_sale import CHECKED_OUT, check_out, note_start, warn_of_unsold_routes, watch_teardown
from ._flask_views import Guarded, misplaced_paywall, price_of
from ._survey import take_survey
from ._wsgi import SHOPS

_DISPATCHING = "x402_pricing.dispatching"
_PREPARED = "x402_pricing.prepared"
_preparing = threading.Lock()


class _Refused(BaseException):
    """Not an `Exception`, so that no decorator takes it for an error to handle."""

    def __init__(self, response: Response) -> None:
        self.response = response


def stop_with(refusal: Response) -> None:
    """Returns only outside a view, as in a `before_request` function."""
    if request.environ.get(_DISPATCHING):
        raise _Refused(refusal)


class _Dispatch:
    def __init__(self, app: Flask) -> None:
        self._app = app
        self._dispatch: Callable[..., Any] = app.dispatch_request
        self._known: dict[tuple[str, str], tuple[object, RouteSpec | None, str | None]] = {}

    def __call__(self, *args: object) -> Any:
        current: Request = request._get_current_object()  # type: ignore[attr-defined]
        view = self._app.view_functions.get(current.endpoint or "")
        if view is None:
            return self._dispatch(*args)
        spec = self._price(view, current)
        current.environ[_DISPATCHING] = True
        try:
            result = self._dispatch(*args)
        except _Refused as refused:
            return _with_cors(view, refused.response)
        except HTTPException as error:
            if spec is None or error.response is None or CHECKED_OUT in current.environ:
                raise
            result = error.response
        finally:
            current.environ[_DISPATCHING] = False
        if spec is None or (type(view) is Guarded and CHECKED_OUT in current.environ):
            return result
        return self._sell_if_unsold(view, spec, result)

    def _price(self, view: object, current: Request) -> RouteSpec | None:
        key = current.endpoint or "", current.method
        known = self._known.get(key)
        if known is None or known[0] is not view:
            known = view, price_of(view, current.method), misplaced_paywall(self._app, view)
            if current.url_rule and current.url_rule.methods:  # otherwise the buyer names them
                self._known[key] = known
        _, spec, mistake = known
        if mistake:
            raise RuntimeError(mistake)
        return spec

    def _sell_if_unsold(self, view: object, spec: RouteSpec, result: Any) -> Response:
        # A cache may keep this very object, and a receipt or a refusal must not be kept with it.
        response = copy.copy(self._app.make_response(result))
        response.headers = response.headers.copy()
        if CHECKED_OUT in request.environ or _gives_nothing(self._app, response):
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


def _gives_nothing(app: Flask, response: Response) -> bool:
    """Whether an answer in the view's place is of a kind that cannot be the goods."""
    if response.status_code >= 400 or response.status_code == 304:
        return True
    if response.status_code >= 300:
        try:
            return _is_a_detour(app, response.location or "")
        except ValueError:
            return False
    return request.method == "OPTIONS" and response.is_sequence and not response.get_data()


def _is_a_detour(app: Flask, location: str) -> bool:
    """As to a login page. Any other redirect may be what is sold, such as a signed link."""
    target = urlsplit(location)
    ways_back = [urlsplit(value) for _, value in parse_qsl(target.query)]
    own_path = request.root_path + request.path
    if any(way.netloc == request.host or way.path == own_path for way in ways_back):
        return True
    if target.netloc not in ("", request.host):
        return False
    if target.path == own_path:
        return True
    path = target.path.removeprefix(request.root_path)
    return not target.query and any(rule.rule == path for rule in app.url_map.iter_rules())


def adopt(app: Flask, shops: AppShops) -> None:
    """For the middleware, whose settings then hold for the app's decorators too."""
    app.extensions[EXTENSION] = shops


def _prepare(app: Flask, **_: object) -> None:
    """At an app's first request. A decorator alone has no earlier sight of its app."""
    note_start()
    if _PREPARED in app.extensions:
        return
    with _preparing:
        if _PREPARED in app.extensions:
            return
        app.dispatch_request = _Dispatch(app)  # type: ignore[method-assign]
        watch_teardown(app)
        app.extensions[_PREPARED] = True
    if SHOPS not in request.environ:
        Audit(partial(take_survey, app)).report(request.root_path)
        if EXTENSION in app.extensions:
            warn_of_unsold_routes(app)


request_started.connect(_prepare, weak=False)
