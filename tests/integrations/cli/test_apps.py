"""`check` and `quote` on an app, each in a process of its own as a user runs them."""

import json
import os
import re
import subprocess
from importlib.metadata import version
from pathlib import Path

import pytest

from ...support.commands import cli
from ...support.servers import CLI
from ...support.shops import SELLER

FASTAPI = """
from fastapi import Depends, FastAPI
from x402_pricing import per_unit
from x402_pricing.integrations.fastapi import priced
from x402_pricing.integrations.starlette import PricingMiddleware

print("loading")
app, inner = FastAPI(), FastAPI()
app.add_middleware(PricingMiddleware, routes={"GET /wether": "$0.02", "GET /configured": "$0.03"})
app.get("/configured", dependencies=[Depends(priced("$0.09"))])(lambda: 1)
app.get("/weather")(lambda: 1)
inner.get("/pages/sample")(lambda: 1)
inner.get("/pages/{count}", dependencies=[Depends(priced(per_unit("$0.01", "params.count")))])(lambda: 1)
app.mount("/v1", inner)
"""
FLASK = """
from flask import Flask
from werkzeug.middleware.proxy_fix import ProxyFix
from x402_pricing import per_unit
from x402_pricing.integrations.flask import paywall
from x402_pricing.integrations.wsgi import PricingMiddleware

def app():
    site = Flask(__name__)
    routes = {"GET /wether": "$0.02", "GET /configured": "$0.03"}
    site.wsgi_app = ProxyFix(PricingMiddleware(site.wsgi_app, routes=routes))
    site.add_url_rule("/configured", "configured", paywall("$0.09")(lambda: ""))
    site.add_url_rule("/weather", "weather", lambda: "")
    site.add_url_rule("/v1/pages/<count>", "pages", paywall(per_unit("$0.01", "params.count"))(lambda count: ""))
    site.add_url_rule("/v1/pages/sample", "sample", lambda: "")
    return site
"""
DECORATOR_ALONE = """
from flask import Flask
from x402_pricing.integrations.flask import paywall

app = Flask(__name__)

@app.get("/files/<path:name>")
@paywall("$0.01")
def files(name): ...

@paywall("$0.01")
@app.get("/wrong")
def wrong(): ...
"""
DJANGO = """
from django.conf import settings
from django.core.wsgi import get_wsgi_application
from django.urls import path
from x402_pricing.integrations.wsgi import PricingMiddleware

settings.configure(ROOT_URLCONF=__name__, SECRET_KEY="tests")
urlpatterns = [path("report/", lambda request: None)]
app = PricingMiddleware(get_wsgi_application(), routes={"GET /report": "$0.01"})
"""


@pytest.fixture
def run(monkeypatch, facilitator):
    monkeypatch.setenv("X402_PAY_TO", SELLER)
    monkeypatch.setenv("X402_FACILITATOR_URL", facilitator.url)
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")

    def on(source, *arguments):
        Path("shop.py").write_text(source)
        return subprocess.run([*CLI, *arguments], capture_output=True, text=True, check=False)

    return on


@pytest.mark.parametrize("source", [FASTAPI, FLASK], ids=["FastAPI", "a Flask factory"])
def test_they_see_the_prices_in_code_and_touch_nothing(run, facilitator, source):
    checked = run(source, "check", "shop:app")
    assert checked.returncode == 0, checked.stderr
    assert re.search(r"GET /v1/pages/\{count\} +.*\$0.01", checked.stdout)
    assert re.findall("warning: (.*) matches no route.* is (.*)", checked.stdout) == [
        ("GET /wether", "GET /weather")
    ]
    prices = [
        json.loads(run(source, "quote", "shop:app", "GET", url, "--json").stdout)["price"]
        for url in ("/v1/pages/7", "/v1/pages/sample", "/configured")
    ]
    assert prices == ["$0.07", "$0.00", "$0.03"]
    assert (os.listdir(), facilitator.calls) == (["shop.py"], {})


@pytest.mark.parametrize(
    ("parameters", "target", "shown"),
    [
        ("price, path", """shop:app("$0.07", path="/a:b")""", r"GET /a:b +\$0.07"),
        ("price='$0.03', path='/x'", "shop:app", r"GET /x +\$0.03"),
        ("price, path", "shop:app(open('x'), 1)", "must be literals"),
        ("price, path", "shop:app(1)", "missing 1 required positional argument"),
    ],
)
def test_a_factory_takes_literal_arguments(run, parameters, target, shown):
    source = FLASK.replace("def app()", f"def app({parameters})").replace(
        "    return site", "    site.get(path)(paywall(price)(lambda: ''))\n    return site"
    )
    checked = run(source, "check", target)
    assert re.search(shown, checked.stdout + checked.stderr)


def test_check_fails_on_a_misplaced_price(run):
    checked = run(DECORATOR_ALONE, "check", "shop.py:app")
    assert checked.returncode == 1
    assert re.search(
        r"error: .*shop.py, line 11: wrong is routed without its price", checked.stdout
    )
    quoted = run(DECORATOR_ALONE, "quote", "shop:app", "GET", "/files/a/b")
    assert quoted.stdout.startswith("GET /files/{name}: $0.01")


def test_check_reads_djangos_routes_and_may_be_live(run):
    checked = run(DJANGO, "check", "shop:app", "--live")
    assert (checked.returncode, "is free at POST /report/" in checked.stdout) == (0, True)
    assert "the facilitator" in checked.stdout


@pytest.mark.parametrize(
    ("source", "said"),
    [
        (
            re.sub("app.add_middleware.*", "", FASTAPI),
            "add this line: app.add_middleware(PricingMiddleware)",
        ),
        ("from flask import Flask\napp = Flask(__name__)", "so all of it is free"),
        ("def app(args): ...", "shop:app is a factory that needs arguments"),
        ("def app(*, database): ...", "shop:app is a factory that needs arguments"),
        ("def app(config, database): ...", "if it is a factory that needs arguments"),
        ("def app(config, database=None, cache=None): ...", "if it is a factory that needs"),
        ("app = 7", "shop:app is no app"),
        ("def app(): raise OSError('no database')", "cannot call shop:app: OSError: no database"),
        (FASTAPI.replace('"$0.02"', '"2 cents"'), "routes > GET /wether"),
    ],
)
def test_an_app_that_cannot_sell_is_one_clear_error(run, source, said):
    checked = run(source, "check", "shop:app")
    assert (checked.returncode, said in checked.stderr, "Traceback" in checked.stderr) == (
        1,
        True,
        False,
    )


def test_check_says_when_there_are_no_routes():
    Path("pricing.yaml").write_text(f"pay_to: '{SELLER}'")
    result = cli("check", "pricing.yaml")
    assert (result.code, result.out.startswith("warning: there are no routes")) == (0, True)


def test_the_version():
    assert cli("--version").out == f"x402-pricing {version('x402-pricing')}\n"
