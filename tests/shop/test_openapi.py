"""`/openapi.json`, for an app that has none."""

import itertools
import json

import flask
import httpx
import pytest
from fastapi import Depends, FastAPI
from openapi_pydantic import OpenAPI
from starlette.responses import Response, StreamingResponse
from starlette.testclient import TestClient

from x402_pricing import match, per_unit, tab, when
from x402_pricing.integrations import starlette, wsgi
from x402_pricing.integrations.fastapi import priced
from x402_pricing.integrations.flask import paywall

DESCRIBED = {"input": {"city": "Oslo"}, "output": [{"rain": True}]}
OUTPUT = {"type": "array", "items": {"type": "object", "properties": {"rain": {"type": "boolean"}}}}
THEIRS = json.dumps({"openapi": "3.0.0", "paths": {"/theirs": {}}}).encode()
ROUTES = {"GET /x": "$0.01"}


def schema_in(holder):
    return holder["content"]["application/json"]["schema"]


def test_it_has_each_price_and_the_schemas_that_are_known(sell):
    routes = {
        "GET /d/{id}": {"price": "$0.01", "bazaar": DESCRIBED},
        "POST /x": {"price": "$0.02", "bazaar": DESCRIBED},
        "GET /zero": "$0",
    }
    document = sell(routes).get("/openapi.json").json()
    OpenAPI.model_validate(document)
    by_query, by_body = document["paths"]["/d/{id}"]["get"], document["paths"]["/x"]["post"]
    assert by_query["parameters"][-1] == {
        "name": "city",
        "in": "query",
        "required": False,
        "schema": {"type": "string"},
    }
    assert list(schema_in(by_body["requestBody"])["properties"]) == ["city"]
    assert [schema_in(each["responses"]["200"]) for each in (by_query, by_body)] == [OUTPUT] * 2
    assert by_body["x-payment-info"]["price"]["amount"] == "0.02"
    assert "x-payment-info" not in document["paths"].get("/zero", {}).get("get", {})


def test_it_names_what_a_price_counts_and_not_what_a_rule_tests(sell_on):
    price = match(when({"body.coupon": "x"}, "$0.01"), fallback=per_unit("$0.02", "body.pages"))
    operation = (
        sell_on("flask", {"POST /x": price}).get("/openapi.json").json()["paths"]["/x"]["post"]
    )
    assert list(schema_in(operation["requestBody"])["properties"]) == ["pages"]


def test_it_can_be_turned_off(sell_on):
    assert sell_on("asgi", ROUTES, discovery=False).get("/openapi.json").status_code == 404


@pytest.fixture(params=["asgi", "wsgi"])
def in_front_of(request, pricing):
    """A client of an app that gives one answer to every path, and whose routes cannot be listed."""

    def client(status, chunks, media_type="application/json", routes=ROUTES, root=""):
        config = pricing(routes=routes, facilitator="sandbox")

        async def asgi_app(scope, receive, send):
            await StreamingResponse(chunks, status, media_type=media_type)(scope, receive, send)

        def wsgi_app(environ, start_response):
            start_response(f"{status} Words", [("Content-Type", media_type)])
            return chunks

        if request.param == "asgi":
            return TestClient(starlette.PricingMiddleware(asgi_app, config), root_path=root)
        transport = httpx.WSGITransport(wsgi.PricingMiddleware(wsgi_app, config), script_name=root)
        return httpx.Client(transport=transport, base_url="http://testserver")

    return client


@pytest.mark.parametrize(("status", "body"), [(200, THEIRS), (401, b"log in"), (500, b"broken")])
def test_an_apps_own_answer_stands(in_front_of, status, body):
    response = in_front_of(status, [body[:3], body[3:]]).get("/openapi.json")
    assert (response.status_code, response.content) == (status, body)


@pytest.mark.parametrize(
    "answer",
    [
        (404, [b"no"]),
        (200, [b'{"served": "/openapi.json"}']),
        (200, [b"<html>"], "text/html"),
        (200, itertools.repeat(b"data: 1\n\n"), "text/event-stream"),
    ],
)
def test_ours_stands_in_for_any_other_answer(in_front_of, answer):
    assert list(in_front_of(*answer, root="/api").get("/openapi.json").json()["paths"]) == [
        "/api/x"
    ]


def test_under_a_priced_wildcard_the_app_is_not_asked(in_front_of):
    document = in_front_of(200, [THEIRS], routes={"* /*": "$0.01"}).get("/openapi.json").json()
    assert {path: list(item) for path, item in document["paths"].items()} == {
        "/{path}": ["get", "post"]
    }
    sold = in_front_of(200, [THEIRS], routes={"GET /openapi.json": "$0.01"})
    assert sold.get("/openapi.json").status_code == 402


def test_what_a_wildcard_in_code_has_sold_is_delivered(pricing):
    config = pricing(facilitator="sandbox", identify=lambda request: request.headers.get("x-user"))
    price = tab("$0.01", "P1M", "$1")
    site, api = flask.Flask(__name__), FastAPI(openapi_url=None)
    site.get("/<path:rest>")(paywall(price)(lambda rest: "goods"))
    site.wsgi_app = wsgi.PricingMiddleware(site.wsgi_app, config)
    api.get("/{rest:path}", dependencies=[Depends(priced(price))])(lambda rest: Response("goods"))
    api.add_middleware(starlette.PricingMiddleware, config=config)
    for client in (site.test_client(), TestClient(api)):
        assert "/{rest}" in json.loads(client.get("/openapi.json").text)["paths"]
        assert client.get("/openapi.json", headers={"x-user": "ann"}).text == "goods"
    assert [entry["state"] for entry in config.payments()] == ["tab"] * 2
