"""`@paywall` and the middleware among real extensions, wrappers and decorators."""

import functools
import logging
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import flask_restful
import pytest
from flask import (
    Blueprint,
    Flask,
    Response,
    abort,
    after_this_request,
    copy_current_request_context,
    g,
    redirect,
    request,
    request_finished,
)
from flask.views import MethodView
from flask_caching import Cache
from flask_cors import CORS, cross_origin
from flask_limiter import Limiter
from werkzeug.middleware.dispatcher import DispatcherMiddleware
from werkzeug.middleware.proxy_fix import ProxyFix
from werkzeug.test import Client

from x402_pricing import ConfigError
from x402_pricing.integrations.flask import paywall
from x402_pricing.integrations.wsgi import PricingMiddleware

from ...support.shops import APP_FAILED, ORIGIN, OTHER_SELLER, PREFLIGHT, SELLER, terms


@pytest.fixture
def app(market):
    made = Flask(__name__)
    made.config.update(market.app_config)
    return made


@pytest.fixture
def buy(app, market):
    return lambda url="/x", **options: market.buyer.request(
        app.test_client(), "GET", url, **options
    )


def ledger_of(app):
    return list(app.extensions["x402_pricing"].main.payments())


def limiter_of(app):
    return Limiter(key_func=lambda: "anyone", app=app, storage_uri="memory://")


def careless(view):
    """A decorator with no `functools.wraps`, which also swallows errors."""

    def wrapper(*args, **kwargs):
        try:
            return view(*args, **kwargs)
        except Exception:
            return "sorry"

    return wrapper


class Keeping:
    __slots__ = ("__dict__", "inner")

    def __init__(self, inner):
        self.inner = inner

    def __call__(self, *arguments):
        return self.inner(*arguments)


def knowing_the_app(inner):
    """As an extension does, which keeps the app beside what it wraps, and puts itself in its place."""
    app = inner.__self__
    app.wsgi_app = Keeping(inner)
    app.wsgi_app.app = app
    return app.wsgi_app


WRAPPERS = {
    "an extension": knowing_the_app,
    "ProxyFix": ProxyFix,
    "a closure": lambda inner: lambda environ, start_response: inner(environ, start_response),
    "a partial": lambda inner: functools.partial(lambda app, *arguments: app(*arguments), inner),
    "a dispatcher": lambda inner: DispatcherMiddleware(inner, {"/other": Flask("other")}),
    "several": lambda inner: Keeping(ProxyFix(Keeping(inner).__call__)),
}


@pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)
@pytest.mark.parametrize("set_late", [False, True])
def test_the_apps_settings_hold_through_any_wrapper(app, facilitator, wrap, set_late):
    app.config.update(X402_FACILITATOR=facilitator.url)
    settings = {"X402_PAY_TO": OTHER_SELLER}
    app.config.update({} if set_late else settings)
    app.wsgi_app = PricingMiddleware(wrap(app.wsgi_app), routes={"GET /configured": "$0.01"})
    app.config.update(settings)
    app.add_url_rule("/configured", "configured", lambda: "goods")
    app.add_url_rule("/x", "x", paywall("$0.01")(lambda: "goods"))
    paid_to = [terms(app.test_client().get(path))["payTo"] for path in ("/configured", "/x")]
    assert paid_to == [OTHER_SELLER] * 2


def test_test_money_does_not_buy_what_is_priced_on_base(app):
    app.config["X402_NETWORK"] = "base"
    with pytest.raises(ConfigError, match="the sandbox moves no money, so it refuses eip155:8453"):
        PricingMiddleware(ProxyFix(app.wsgi_app))


def test_a_mounted_app_keeps_its_own_settings(app, market):
    other = Flask("other")
    other.config.update(market.app_config, X402_PAY_TO=OTHER_SELLER)
    for each in (app, other):
        each.add_url_rule("/x", "x", paywall("$0.01")(lambda: "goods"))
    client = Client(PricingMiddleware(DispatcherMiddleware(app, {"/other": other})))
    assert [terms(client.get(path))["payTo"] for path in ("/x", "/other/x")] == [
        SELLER,
        OTHER_SELLER,
    ]


def test_settings_that_cannot_hold_get_a_warning(app, market, logged):
    PricingMiddleware(ProxyFix(app.wsgi_app), market.pricing())
    assert logged() == [
        "app.config has X402_FACILITATOR, X402_PAY_TO, X402_STORE, but a Pricing is configured already; "
        "move it to Pricing(...)"
    ]


@pytest.mark.parametrize("middleware_is_dropped", [False, True])
def test_configured_routes_with_no_middleware_get_a_warning(app, logged, middleware_is_dropped):
    app.config["X402_ROUTES"] = {"GET /configured": "$0.01"}
    app.add_url_rule("/x", "x", paywall("$0.01")(lambda: "goods"))
    if middleware_is_dropped:
        PricingMiddleware(app)
    for _ in range(2):
        app.test_client().get("/x")
    [warning] = logged()
    assert warning.startswith("GET /configured in the settings is free")


def premium(view):
    return paywall("$0.01")(view)


def test_a_paywall_above_the_route_is_refused_whatever_else_is_there(app, logged):
    limiter, cache = limiter_of(app), Cache(app, config={"CACHE_TYPE": "SimpleCache"})
    first_line = sys._getframe().f_lineno + 2

    @paywall("$0.01")
    @app.get("/limited")
    @limiter.limit("9/minute")
    def limited():
        return "goods"

    @paywall("$0.01")
    @cache.cached()
    @careless
    @app.get("/between")
    def between():
        return "goods"

    @premium
    @app.get("/helper")
    @careless
    async def helper():
        return "goods"

    def routed(view_class):
        app.add_url_rule("/class", view_func=view_class.as_view("whole"))
        return view_class

    @paywall("$0.01")
    @routed
    class Whole(MethodView):
        decorators = [limiter.limit("9/minute")]

        def get(self):
            return "goods"

    paths = ("/limited", "/between", "/helper", "/class")
    assert [app.test_client().get(path).status_code for path in paths] == [500] * 4
    assert len(logged(logging.ERROR)) == 4
    assert logged(logging.ERROR)[0] == (
        f"{__file__}, line {first_line}: limited is routed without its price; "
        "put @paywall below the route's decorator"
    )


def test_a_paywall_between_two_routes_may_be_meant(app, logged):
    @app.get("/paid", endpoint="paid")
    @paywall("$0.01")
    @app.get("/free")
    def view():
        return "goods"

    assert [app.test_client().get(path).status_code for path in ("/paid", "/free")] == [402, 200]
    assert ["is free at GET /free" in warning for warning in logged()] == [True]


def test_a_paywall_with_no_arguments_is_refused(app):
    with pytest.raises(ConfigError, match=r'line \d+: view has no price; write @paywall\("'):

        @paywall
        @app.get("/x")
        def view(): ...


def by_abort(view):
    kept = []

    @functools.wraps(view)
    def wrapper():
        kept[:] = kept or [view()]
        abort(kept[0])

    return wrapper


CACHES = {
    "flask-caching": lambda app: Cache(app, config={"CACHE_TYPE": "SimpleCache"}).cached(),
    "the same object": lambda app: functools.cache,
    "a careless one": lambda app: lambda view: careless(functools.cache(careless(view))),
    "one that aborts": lambda app: by_abort,
}


@pytest.mark.parametrize("cache_of", CACHES.values(), ids=CACHES)
@pytest.mark.parametrize("link", [False, True], ids=["content", "a signed link"])
def test_a_cache_above_the_paywall_sells_properly(app, buy, market, cache_of, link):
    runs = []

    @app.get("/x")
    @cache_of(app)
    @paywall("$0.01")
    def view():
        runs.append(1)
        return redirect("http://files.test/goods?signature=abc") if link else Response("goods")

    receipts = set()
    for _ in range(3):
        unpaid = app.test_client().get("/x")
        assert (unpaid.status_code, "goods" in f"{unpaid.text}{unpaid.headers}") == (402, False)
        paid = buy()
        assert "goods" in paid.text
        receipts.add(paid.headers["payment-id"])
    assert (market.received(), len(runs), len(receipts)) == ("0.03", 1, 3)


def test_a_refused_settlement_is_not_cached_with_the_goods(app, buy, market):
    @app.get("/x")
    @functools.cache
    @paywall("$0.01")
    def view():
        market.sandbox._add(market.buyer.address, -market.sandbox.balance(market.buyer.address))
        return Response("goods")

    assert buy().status_code == 402
    market.sandbox._add(market.buyer.address, 1)
    assert buy().text == "goods"


def test_caches_on_async_views_classes_and_resources(app, buy, market):
    cached = Cache(app, config={"CACHE_TYPE": "SimpleCache"}).cached()

    def passing_on(view):
        @functools.wraps(view)
        async def wrapper():
            return await view()

        return wrapper

    @app.get("/async")
    @passing_on
    @paywall("$0.01")
    async def later():
        return "goods"

    class Listed(MethodView):
        decorators = [paywall("$0.01"), cached]

        def get(self):
            return "goods"

    class OnMethod(MethodView):
        @cached
        @paywall("$0.01")
        def get(self):
            return "goods"

    class Resource(flask_restful.Resource):
        method_decorators = {"get": [paywall("$0.01"), cached]}

        def get(self):
            return "goods"

        def post(self):
            return "free"

    for view in (Listed, OnMethod):
        app.add_url_rule(f"/{view.__name__}", view_func=view.as_view(view.__name__))
    flask_restful.Api(app).add_resource(Resource, "/Resource")
    for path in ("/async", "/Listed", "/OnMethod", "/Resource") * 2:
        assert (app.test_client().get(path).status_code, "goods" in buy(path).text) == (402, True)
    assert (market.received(), app.test_client().post("/Resource").json) == ("0.08", "free")


@pytest.mark.parametrize(
    ("turn_away", "status"),
    [
        (lambda: abort(401), 401),
        (lambda: ("who are you?", 403), 403),
        (lambda: ("", 304), 304),
        (lambda: redirect("/login"), 302),
        (lambda: redirect("/login?next=%2Fx"), 302),
        (lambda: redirect("https://localhost/x"), 302),
        (lambda: redirect("http://id.test/authorize?redirect_uri=http://localhost/back"), 302),
        (lambda: redirect("/download/secret"), 402),
        (lambda: redirect("/login?token=secret"), 402),
        (lambda: "a free sample", 402),
    ],
)
def test_a_decorator_may_turn_a_caller_away_before_any_payment(app, turn_away, status):
    def login_required(view):
        return functools.wraps(view)(lambda: view() if "user" in request.headers else turn_away())

    app.add_url_rule("/login", "login", lambda: "log in")
    app.add_url_rule("/download/<token>", "download", lambda token: "goods")
    app.add_url_rule("/x", "x", login_required(paywall("$0.01")(lambda: "goods")))
    assert app.test_client().get("/x").status_code == status
    assert app.test_client().get("/x", headers={"user": "someone"}).status_code == 402


def test_a_rate_limit_above_the_paywall_comes_before_the_payment(app, buy, market):
    limiter = limiter_of(app)

    @app.get("/x")
    @limiter.limit("3/minute")
    @paywall("$0.01")
    def view():
        return "goods"

    assert ([buy().status_code, buy().status_code], market.received()) == ([200, 429], "0.01")


def test_a_paywall_before_every_request_of_a_blueprint(app, buy):
    reports = Blueprint("reports", __name__)
    reports.before_request(paywall("$0.01")(lambda: None))
    reports.add_url_rule("/x", "x", lambda: "goods")
    app.register_blueprint(reports)
    assert (app.test_client().get("/x").status_code, buy().text) == (402, "goods")


def test_a_free_view_that_only_refers_to_a_priced_one_stays_free(app):
    @app.get("/paid")
    @paywall("$0.01")
    def paid():
        return "goods"

    @app.get("/x")
    def sample():
        return paid() if request.args else "a sample"

    assert [app.test_client().get(url).status_code for url in ("/x", "/x?whole=1")] == [200, 402]


@pytest.mark.parametrize("priced_by", ["the settings", "a paywall above", "a paywall below"])
@pytest.mark.parametrize("cors_on", ["the app", "a blueprint", "the view"])
def test_a_browser_can_pay_with_flask_cors(app, buy, priced_by, cors_on):
    views, options = Blueprint("views", __name__), {"origins": [ORIGIN["origin"]]}
    decorators = [cross_origin(**options)] * (cors_on == "the view")
    if priced_by != "the settings":
        decorators.insert(len(decorators) * (priced_by == "a paywall above"), paywall("$0.01"))
    views.add_url_rule(
        "/x", "x", functools.reduce(lambda view, add: add(view), decorators, lambda: "goods")
    )
    if cors_on != "the view":
        CORS(app if cors_on == "the app" else views, **options)
    app.register_blueprint(views)
    app.before_request(lambda: setattr(g, "began", 1))
    app.after_request(lambda response: g.began and response)
    routes = {"* /x": "$0.01"} if priced_by == "the settings" else {}
    app.wsgi_app = PricingMiddleware(app.wsgi_app, routes=routes)
    client = app.test_client()
    preflight, unpaid, paid = (
        client.options("/x", headers=PREFLIGHT),
        client.get("/x", headers=ORIGIN),
        buy(headers=ORIGIN),
    )
    assert (preflight.status_code < 300, unpaid.status_code, paid.text) == (True, 402, "goods")
    for response in (preflight, unpaid, paid):
        assert response.headers.getlist("access-control-allow-origin") == [ORIGIN["origin"]]
    assert preflight.headers["access-control-allow-headers"] == "payment-signature"
    assert "PAYMENT-REQUIRED" in unpaid.headers["access-control-expose-headers"]
    assert (
        "access-control-allow-origin"
        not in client.get("/x", headers={"origin": "http://other.test"}).headers
    )


@pytest.mark.parametrize("hook", ["teardown_request", "teardown_appcontext", "request_finished"])
def test_a_failure_after_settlement_is_flagged(app, buy, stack, hook):
    def commit(*_, **__):
        if g.pop("has_work", False):
            raise RuntimeError("the commit failed")

    if hook == "request_finished":
        app.config["PROPAGATE_EXCEPTIONS"] = True
        stack.enter_context(request_finished.connected_to(commit, app))
    else:
        getattr(app, hook)(commit)
    app.add_url_rule("/x", "x", paywall("$0.01")(lambda: setattr(g, "has_work", True) or "goods"))
    with pytest.raises(RuntimeError, match="the commit failed"):
        buy()
    # Signals reach their receivers in no set order, so ours may not have charged yet.
    [outcome] = [(entry["state"], entry["attention"]) for entry in ledger_of(app)]
    assert outcome in [
        ("settled", APP_FAILED),
        *[("released", None)] * (hook == "request_finished"),
    ]


@pytest.mark.parametrize("fault", ["every hook fails", "the body cannot be encoded"])
def test_a_sale_that_breaks_off_does_not_pay_for_the_threads_next_request(app, market, fault):
    def fail_if_asked(result):
        if "fail" in request.headers and fault == "every hook fails":
            raise RuntimeError("the database is down")
        return result

    app.after_request(fail_if_asked)
    app.teardown_request(fail_if_asked)

    @app.get("/x")
    @paywall("$0.01")
    def view():
        return Response(["\ud800" if "fail" in request.headers else "goods"])

    client = app.test_client()
    with suppress(RuntimeError):
        client.get("/x", headers=market.buyer.sign(client.get("/x")) | {"fail": "1"})
    assert client.get("/x").status_code == 402
    assert [entry["state"] for entry in ledger_of(app)] == ["released"]


@pytest.mark.parametrize("where", ["the view", "a thread of the view", "a thread after the view"])
def test_a_copy_of_the_request_context_does_not_end_the_sale(app, buy, market, where):
    def use_a_copy():
        work = copy_current_request_context(lambda: None)
        if where == "the view":
            return work()
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(work).result()

    @app.get("/x")
    @paywall("$0.01")
    def view():
        if where == "a thread after the view":
            after_this_request(lambda response: use_a_copy() or response)
        else:
            use_a_copy()
        return "goods"

    assert (buy().text, market.received()) == ("goods", "0.01")
