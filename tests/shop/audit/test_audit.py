"""Configured routes, checked against each framework's own."""

import contextlib
import re
import types

import fastapi
import flask
import pytest
from django.conf.urls.i18n import i18n_patterns
from django.core.handlers.asgi import ASGIHandler
from django.core.handlers.wsgi import WSGIHandler
from django.http import HttpResponse
from django.test import override_settings
from django.urls import include, path, re_path
from django.views import View
from django.views.decorators.http import require_GET, require_http_methods
from django.views.generic import RedirectView
from rest_framework import routers, viewsets
from rest_framework.response import Response
from starlette.applications import Starlette
from starlette.endpoints import HTTPEndpoint
from starlette.middleware import Middleware
from starlette.middleware.cors import CORSMiddleware
from starlette.responses import PlainTextResponse
from starlette.routing import Host, Mount, Route, Router
from starlette.staticfiles import StaticFiles
from starlette.testclient import TestClient
from werkzeug.middleware.dispatcher import DispatcherMiddleware
from werkzeug.middleware.proxy_fix import ProxyFix
from werkzeug.test import Client

from x402_pricing import ConfigError
from x402_pricing.integrations import starlette, wsgi
from x402_pricing.integrations.fastapi import priced
from x402_pricing.integrations.flask import paywall

from ...support.shops import ORIGIN, PREFLIGHT

FRAMEWORKS = ("fastapi", "starlette", "flask", "django", "django on asgi")


@pytest.fixture
def django_site(stack):
    def install(urlpatterns, **settings):
        urls = types.ModuleType("urls")
        urls.urlpatterns = urlpatterns
        stack.enter_context(override_settings(ROOT_URLCONF=urls, **settings))

    return install


def new_view(framework, text):
    if framework == "flask":
        return lambda **_: text
    if framework.startswith("django"):
        return lambda request, **_: HttpResponse(text)
    if framework == "fastapi":
        return lambda: PlainTextResponse(text)
    return lambda request: PlainTextResponse(text)


@pytest.fixture(params=FRAMEWORKS)
def site(request, market, django_site):
    """`views` maps "METHODS /path" to a view's name, which is also what it answers."""
    framework = request.param

    def build(views, routes, root=""):
        pricing = market.pricing(routes)
        by_name = {name: new_view(framework, name) for name in views.values()}
        table = [
            (key.split()[0].split(","), key.split()[1], by_name[name])
            for key, name in views.items()
        ]
        if framework == "flask":
            app = flask.Flask(__name__)
            app.wsgi_app = wsgi.PricingMiddleware(ProxyFix(app.wsgi_app), pricing)
            for methods, route, view in table:
                app.add_url_rule(angled(route), f"{methods} {route}", view, methods=methods)
        elif framework.startswith("django"):
            django_site(
                [path(angled(route[1:]), require_http_methods(m)(view)) for m, route, view in table]
            )
            if framework == "django":
                app = wsgi.PricingMiddleware(WSGIHandler(), pricing)
            else:
                app = starlette.PricingMiddleware(ASGIHandler(), pricing)
        else:
            app = fastapi.FastAPI() if framework == "fastapi" else Starlette()
            app.add_middleware(starlette.PricingMiddleware, config=pricing)
            for methods, route, view in table:
                getattr(app, "add_api_route", app.add_route)(route, view, methods=methods)
        if framework in ("flask", "django"):
            return lambda url: Client(app).get(url, base_url=f"http://localhost{root}")
        return lambda url: TestClient(app, "http://localhost", root_path=root).get(root + url)

    return build


def angled(route):
    return re.sub(r"\{(\w+)\}", r"<\1>", re.sub(r"\{(\w+):path\}", r"<path:\1>", route))


def listed(get):
    return re.findall(r'http://localhost([^"]*)', get("/.well-known/x402").text)


VIEWS = {"GET /v1/weather": "weather", "POST /v1/ai": "ai", "GET /feather/{id}": "feather"}


@pytest.mark.parametrize(
    ("dead", "nearest"),
    [
        ("GET /v1/wether", "GET /v1/weather"),
        ("GET /v1/ai", "POST /v1/ai"),
        ("GET /weather", "GET /v1/weather"),
        ("* /feathers/*", "GET /feather/{id}"),
    ],
)
def test_a_route_that_matches_nothing_gets_one_warning_and_is_not_listed(
    site, logged, dead, nearest
):
    get = site(VIEWS, {dead: "$0.01", "GET /feather/:name": "$0.01"})
    assert [listed(get), listed(get)] == [["/feather/{name}"]] * 2
    [warning] = logged()
    assert warning.startswith(f"{dead} matches no route") and warning.endswith(
        f"nearest is {nearest}"
    )


@pytest.mark.parametrize(
    "route", ["GET /v1/weather/", "* /v1/*", "GET /*/weather", "GET /api/v1/weather", "* /api/*"]
)
def test_a_route_that_matches_gets_no_warning(site, logged, route):
    get = site(VIEWS, {route: "$0.01"}, root="/api")
    assert (get("/v1/weather").status_code, len(listed(get)), logged()) == (402, 1, [])


@pytest.mark.parametrize(
    ("views", "routes", "said"),
    [
        ({"GET /a": "one", "GET /old/a": "one"}, ["GET /a"], "is free at GET /old/a"),
        ({"GET,POST /a": "one"}, ["GET /a"], "is free at POST /a"),
        ({"GET /a/{id}": "one"}, ["GET /a/1"], "only some paths of GET /a/{id}"),
        ({"GET /a/{id:path}": "one"}, ["GET /a/:id"], "only some paths of GET /a/{id:path}"),
        (
            {"GET /a": "one", "GET /{rest:path}": "pages"},
            ["GET /b"],
            "only some paths of GET /{rest:path}",
        ),
        ({"GET /a": "one", "GET /{rest:path}": "pages"}, ["GET /a"], None),
        ({"GET /a": "one", "GET /b": "another"}, ["GET /a"], None),
        ({"GET,POST /a": "one"}, ["* /a"], None),
    ],
)
def test_a_priced_view_that_is_free_elsewhere_gets_a_warning(site, logged, views, routes, said):
    site(views, dict.fromkeys(routes, "$0.01"))("/")
    assert [str(said) in warning for warning in logged()] == ([True] if said else [])


def test_a_price_of_zero_says_that_a_free_way_is_meant(site, logged):
    get = site(
        {"GET /a/{id}": "one", "GET /b": "one"},
        {"GET /a/1": "$0.01", "GET /a/*": "$0", "GET /b": "$0"},
    )
    assert (get("/a/2").text, get("/b").text, logged()) == ("one", "one", [])


def test_the_apps_own_route_wins_over_ours_but_its_catch_all_does_not(site):
    views = {
        "GET /.well-known/x402": "own",
        "GET /pricing/receipts/{number}": "receipt",
        "GET /{rest:path}": "pages",
    }
    get = site(views, {"GET /pricing/receipts/*": "$0.01"})
    assert get("/.well-known/x402").text == "own"
    assert get("/pricing/receipts/7").status_code == 402
    assert "engines" in get("/pricing/status").text


def test_a_configured_route_at_one_of_our_paths_is_sold(sell_on):
    assert (
        sell_on("asgi", {"GET /pricing/status": "$0.01"}).buy("/pricing/status").text == "the goods"
    )


class Reports(viewsets.ViewSet):
    def list(self, request, format=None):
        return Response("all reports")

    def retrieve(self, request, pk, format=None):
        return Response("a report")


@pytest.mark.parametrize("mended", [False, True])
def test_rest_frameworks_format_suffixes(market, django_site, logged, mended):
    router = routers.DefaultRouter()
    router.register("reports", Reports, basename="report")
    django_site([path("", include(router.urls))])
    routes = {"* /reports/*": "$0.01"} | ({"* /reports.{format}": "$0.01"} if mended else {})
    client = Client(wsgi.PricingMiddleware(WSGIHandler(), market.pricing(routes)))
    assert client.get("/reports.json").status_code == (402 if mended else 200)
    free_ways = [re.search("is free at (.*);", warning)[1] for warning in logged()]
    assert free_ways == ([] if mended else ["GET /reports.{format}"])


class Page(View):
    def get(self, request):
        return HttpResponse("page")

    def post(self, request):
        return HttpResponse("posted")


def any_method(request, **_):
    return HttpResponse("goods")


@pytest.mark.parametrize(
    ("urlpatterns", "route", "said"),
    [
        (lambda: [path("a", any_method)], "GET /a", "is free at POST /a, PUT /a"),
        (lambda: [path("a", require_GET(any_method))], "GET /a", None),
        (lambda: [path("a", Page.as_view())], "GET /a", None),
        (
            lambda: [path("a", Page.as_view()), path("b", Page.as_view())],
            "GET /a",
            "is free at GET /b;",
        ),
        (lambda: [path(p, RedirectView.as_view(url=f"/{p}.pdf")) for p in "ab"], "* /a", None),
        (lambda: [re_path("^a", require_GET(any_method))], "* /a/*", "is free at GET /a{more};"),
        (lambda: [re_path("^a/(?P<name>.+)$", Page.as_view())], "GET /a/:name", "only some paths"),
        (lambda: [re_path("^a/(.*)$", require_GET(any_method))], "* /a/b/c", "only some paths"),
        (lambda: [re_path(r"^a/\d+$", Page.as_view())], "GET /a/7", None),
        (lambda: [re_path(r"^a/\d+$", Page.as_view())], "GET /b/7", "matches no route"),
        (lambda: [re_path("^a$|^b$", Page.as_view())], "GET /b", None),
        (
            lambda: i18n_patterns(path("a", Page.as_view())),
            "GET /en/a",
            "only some paths of GET /{language}/a",
        ),
    ],
)
def test_djangos_kinds_of_view_and_pattern(market, django_site, logged, urlpatterns, route, said):
    django_site(urlpatterns())
    Client(wsgi.PricingMiddleware(WSGIHandler(), market.pricing({route: "$0.01"}))).get(
        "/pricing/status"
    )
    assert [str(said) in warning for warning in logged()] == ([True] if said else [])


def test_mounts_of_every_kind_are_looked_into(market, logged, tmp_path):
    class Item(HTTPEndpoint):
        def get(self, request): ...

    async def opaque(scope, receive, send): ...

    app, router, inner = fastapi.FastAPI(), fastapi.APIRouter(), fastapi.FastAPI()
    router.get("/a")(lambda: 1)
    inner.get("/b")(lambda: 1)
    app.include_router(router, prefix="/router")
    app.mount("/inner", inner)
    app.mount("/files", StaticFiles(directory=tmp_path))
    app.mount("/opaque", opaque)
    app.routes.append(Mount("/plain", routes=[Route("/item", Item)]))
    app.routes.append(Host("api.localhost", Router([Route("/hosted", Item)])))
    live = ["/router/a", "/inner/b", "/files/*", "/opaque/c", "/plain/item", "/hosted"]
    routes = {f"GET {each}": "$0.01" for each in (*live, "/inner/typo", "/b")}
    app.add_middleware(starlette.PricingMiddleware, config=market.pricing(routes))
    with TestClient(app) as client:
        client.get("/")
    assert [warning.split(" matches")[0] for warning in logged()] == ["GET /inner/typo", "GET /b"]


def test_apps_behind_a_dispatcher_are_looked_into(market, logged):
    main, other = flask.Flask("main"), flask.Flask("other")
    main.get("/a")(lambda: "a")
    other.get("/b")(lambda: "b")
    main.wsgi_app = DispatcherMiddleware(main.wsgi_app, {"/other": other})
    routes = dict.fromkeys(["GET /a", "GET /other/b", "GET /b"], "$0.01")
    Client(wsgi.PricingMiddleware(main, market.pricing(routes))).get("/")
    assert logged() == [
        "GET /b matches no route of the app, so it charges for nothing; the nearest is GET /other/b"
    ]


def test_the_warning_comes_at_start_and_counts_routes_added_while_starting(market, logged):
    async def lifespan(app):
        app.get("/late")(lambda: 1)
        yield

    app = fastapi.FastAPI(lifespan=contextlib.asynccontextmanager(lifespan))
    routes = {"GET /late": "$0.01", "GET /lat": "$0.01"}
    app.add_middleware(starlette.PricingMiddleware, config=market.pricing(routes))
    with TestClient(app):
        assert [warning.split(" matches")[0] for warning in logged()] == ["GET /lat"]


def test_a_route_that_another_app_of_the_same_pricing_has_is_alive(market, logged):
    pricing, apps = market.pricing({"GET /a": "$0.01", "GET /b": "$0.01"}), {}
    for name in "ab":
        app = apps[name] = flask.Flask(name)
        app.get(f"/{name}")(lambda: "goods")
        app.wsgi_app = wsgi.PricingMiddleware(app.wsgi_app, pricing)
    assert (listed(apps["a"].test_client().get), logged()) == (["/a", "/b"], [])


def test_an_app_with_no_routes_to_see_is_taken_on_trust(market, logged):
    app = starlette.PricingMiddleware(
        PlainTextResponse("goods"), market.pricing({"GET /a": "$0.01"})
    )
    assert (listed(TestClient(app, "http://localhost").get), logged()) == (["/a"], [])


def test_many_dead_routes_are_counted_and_not_all_named(site, logged):
    site(VIEWS, {f"GET /gone/{number}": "$0.01" for number in range(50)})("/")
    assert (len(logged()), logged()[-1]) == (21, "30 more routes match no route of the app")


def test_a_view_priced_in_code_and_free_elsewhere_gets_a_warning(market, logged):
    def view():
        return "goods"

    api, site = fastapi.FastAPI(), flask.Flask(__name__)
    api.get("/paid", dependencies=[fastapi.Depends(priced("$0.01"))])(view)
    api.get("/free")(view)
    api.get("/meant", dependencies=[fastapi.Depends(priced("$0"))])(view)
    TestClient(starlette.PricingMiddleware(api, market.pricing())).get("/")
    site.add_url_rule("/paid", "paid", paywall("$0.01")(view))
    site.add_url_rule("/free", "free", view)
    site.add_url_rule("/meant", "meant", paywall("$0")(view))
    site.test_client().get("/")
    assert [re.search("is free at (.*);", warning)[1] for warning in logged()] == ["GET /free"] * 2


@pytest.mark.parametrize("cors_is_inside", [False, True])
def test_starlettes_cors_in_the_wrong_order_gets_a_warning(market, logged, cors_is_inside):
    middleware = [
        Middleware(CORSMiddleware, allow_origins=["*"]),
        Middleware(starlette.PricingMiddleware, config=market.pricing({"GET /a": "$0.01"})),
    ]
    routes = [Route("/a", new_view("starlette", "goods"))]
    app = Starlette(routes=routes, middleware=middleware[:: -1 if cors_is_inside else 1])
    readable = "access-control-allow-origin" in TestClient(app).get("/a", headers=ORIGIN).headers
    warned = ["CORSMiddleware is inside" in warning for warning in logged()]
    assert (readable, warned) == (not cors_is_inside, [True] * cors_is_inside)


@pytest.mark.parametrize("protocol", ["wsgi", "asgi"])
def test_django_cors_headers_reach_our_replies(market, django_site, protocol):
    django_site(
        [path("a", Page.as_view())],
        MIDDLEWARE=["corsheaders.middleware.CorsMiddleware"],
        CORS_ALLOWED_ORIGINS=[ORIGIN["origin"]],
        CORS_ALLOW_HEADERS=["payment-signature"],
    )
    pricing = market.pricing({"* /a": "$0.01"})
    if protocol == "wsgi":
        client = Client(wsgi.PricingMiddleware(WSGIHandler(), pricing))
    else:
        client = TestClient(starlette.PricingMiddleware(ASGIHandler(), pricing))
    unpaid, preflight = client.get("/a", headers=ORIGIN), client.options("/a", headers=PREFLIGHT)
    assert (unpaid.status_code, unpaid.headers["access-control-allow-origin"]) == (
        402,
        ORIGIN["origin"],
    )
    assert preflight.headers["access-control-allow-headers"] == "payment-signature"
    assert (
        "access-control-allow-origin"
        not in client.get("/a", headers={"origin": "http://other.test"}).headers
    )


def test_the_middleware_of_the_other_protocol_is_refused_by_name():
    site = flask.Flask(__name__)
    for app in (site, site.wsgi_app, ProxyFix(site.wsgi_app), WSGIHandler()):
        with pytest.raises(ConfigError, match=r"from x402_pricing.integrations.wsgi import"):
            starlette.PricingMiddleware(app)
    for app in (fastapi.FastAPI(), ASGIHandler()):
        with pytest.raises(ConfigError, match=r"from x402_pricing.integrations.starlette import"):
            wsgi.PricingMiddleware(app)
