"""Each example, started as its docstring says, and bought from."""

import json
import runpy
import shlex
import subprocess
import sys
from decimal import Decimal

import pytest
from x402.extensions.bazaar import extract_discovery_info

from .support.clients import node, output_of
from .support.operators import TOKEN
from .support.servers import ROOT, free_port, process_on
from .support.shops import SELLER, Shop

EXAMPLES = ROOT / "examples"


@pytest.fixture
def start(stack, facilitator, monkeypatch):
    settings = {
        "X402_PAY_TO": SELLER,
        "X402_FACILITATOR_URL": facilitator.url,
        "ADMIN_TOKEN": TOKEN,
        "PYTHONPATH": str(EXAMPLES),
    }
    for name, value in settings.items():
        monkeypatch.setenv(name, value)

    def run(name):
        port = free_port()
        line = next(
            line for line in (EXAMPLES / f"{name}.py").read_text().splitlines() if "8000" in line
        )
        stack.enter_context(
            process_on(port, [sys.executable, "-m", *shlex.split(line.replace("8000", str(port)))])
        )
        return Shop(f"http://127.0.0.1:{port}", None, None, facilitator)

    return run


@pytest.mark.parametrize(
    ("name", "purchases", "total"),
    [
        (
            "fastapi_app",
            [("/weather?city=Oslo", None), ("/ocr", {"pages": ["a", "b"]}), ("/search?q=a", None)],
            "0.017",
        ),
        ("flask_app", [("/ai", {"model": "small-1"}), ("/translate", {"text": "hello"})], "0.0065"),
        ("asgi_app", [("/reports/7?format=csv", None), ("/scores", None)], "0.101"),
        ("django_app", [("/reports/7", None), ("/feed", None), ("/feed", None)], "0.30"),
    ],
)
def test_an_integration(start, name, purchases, total):
    shop = start(name)
    for path, body in purchases:
        response = shop.buy(path, "POST" if body else "GET", json=body)
        assert response.status_code == 200, response.text
    assert shop.spent == Decimal(total)


@pytest.mark.parametrize(
    ("name", "routes"), [("fastapi_app", 3), ("flask_app", 2), ("asgi_app", 3), ("django_app", 3)]
)
def test_directories_list_every_route(start, name, routes):
    shop = start(name)
    scan = [*node("node_modules/@agentcash/discovery/bin/discovery.js"), shop.url, "--json"]
    report = output_of(scan)
    codes = {each["code"] for each in report["warnings"] if each["severity"] != "info"}
    assert (report["ok"], len(report["resources"]), codes - {"FAVICON_MISSING"}) == (
        True,
        routes,
        set(),
    )
    for path, item in shop.get("/openapi.json").json()["paths"].items():
        [method] = item
        bazaar = shop.request(method, path).json()["extensions"]["bazaar"]
        example = bazaar["info"]["input"]
        sent = {"params": example.get("queryParams"), "json": example.get("body")}
        assert shop.buy(path, method, **sent).status_code == 200
        settled = shop.facilitator.last_request
        listed = extract_discovery_info(settled["paymentPayload"], settled["paymentRequirements"])
        assert (listed.method, listed.resource_url) == (
            method.upper(),
            shop.url + path.replace("{id}", ":id"),
        )


@pytest.mark.parametrize(
    ("name", "path"), [("flask_app", "/ai"), ("flask_app", "/translate"), ("fastapi_app", "/ocr")]
)
def test_odd_json_gets_no_500(start, name, path):
    shop, values = start(name), [None, 5, True, "text", [1], [[{}]], {"a": 1}, "\ud800"]
    bodies = [*values, *({key: value} for key in ("text", "model", "pages") for value in values)]
    sent = {"headers": {"content-type": "application/json"}}
    statuses = [
        shop.buy(path, "POST", content=json.dumps(each), **sent).status_code for each in bodies
    ]
    assert [body for body, status in zip(bodies, statuses, strict=True) if status >= 500] == []


def test_the_operators_script_against_the_managed_app(start):
    shop = start("managed_app")
    assert shop.post("/ocr", json={"pages": 3}).status_code == 503
    key = subprocess.check_output(
        [sys.executable, EXAMPLES / "set_prices.py", shop.url], text=True
    ).split()[-1]
    assert shop.post("/ocr", json={"pages": 130}, headers={"x-api-key": key}).json() == {
        "pages": 130,
        "included_left": 0,
    }
    assert shop.get("/pricing/tab", headers={"x-api-key": key}).json()["balance"] == "0.06"
    assert (shop.buy("/archive").json(), shop.spent) == ({"dpi": 600}, Decimal("0.50"))


def test_the_buyer_script(start, capsys, monkeypatch, facilitator):
    shop = start("fastapi_app")
    monkeypatch.setattr(sys, "argv", ["buy.py", f"{shop.url}/weather?city=Oslo"])
    monkeypatch.setenv("BUYER_KEY", shop.buyer._account.key.to_0x_hex())
    runpy.run_path(str(EXAMPLES / "buy.py"), run_name="__main__")
    assert ("Oslo" in capsys.readouterr().out, shop.spent) == (True, Decimal("0.01"))


@pytest.mark.parametrize(
    ("name", "calls", "total"),
    [
        (
            "mcp_server",
            [
                ("render", '{"pages": 3}', "3 pages rendered"),
                *[("define", '{"word": "toll"}', "4 letters")] * 3,
                ("search", '{"text": "an"}', "banana\nmango"),
            ],
            "0.034",
        ),
        ("fastmcp_server", [("draw", '{"size": "large"}', "a large picture")], "0.05"),
    ],
)
def test_the_tool_buyer_against_each_server(start, capsys, monkeypatch, name, calls, total):
    shop = start(name)
    monkeypatch.setenv("BUYER_KEY", shop.buyer._account.key.to_0x_hex())
    for tool, arguments, answer in calls:
        monkeypatch.setattr(sys, "argv", ["buy_tool.py", f"{shop.url}/mcp", tool, arguments])
        runpy.run_path(str(EXAMPLES / "buy_tool.py"), run_name="__main__")
        assert answer in capsys.readouterr().out
    assert shop.spent == Decimal(total)
