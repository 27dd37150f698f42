"""What a route declares to directories, as the SDK's facilitator code reads it."""

from datetime import date
from enum import Enum
from typing import Annotated
from uuid import UUID

import pytest
from fastapi import Depends, FastAPI, Form, Query
from fastapi.testclient import TestClient
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import BaseModel, Field, HttpUrl, create_model
from x402.extensions.bazaar import (
    declare_discovery_extension,
    extract_discovery_info,
    validate_and_extract,
)

from x402_pricing import surge, tokens
from x402_pricing.integrations.fastapi import priced
from x402_pricing.integrations.starlette import PricingMiddleware
from x402_pricing.protocol.bazaar.examples import example_of
from x402_pricing.testing import Buyer
from x402_pricing.web.json_schemas import fits

from ...support.shops import SELLER, decoded, edited

BUDGET = 3500
LISTED = Depends(priced(surge("$0.01"), bazaar=True))


class Size(Enum):
    SMALL = "small"


class Order(BaseModel):
    code: str = Field(pattern="^[A-Z]{3}$", examples=["not one", "OSL"])
    day: date
    id: UUID
    link: HttpUrl
    size: Size
    share: float = Field(gt=0, lt=1)
    step: int = Field(gt=10, multiple_of=25)
    pages: list[str]
    pair: tuple[int, str]
    note: str | None
    parent: "Order | None" = None


@pytest.fixture
def app(stack, facilitator):
    app = FastAPI()
    app.add_middleware(PricingMiddleware, pay_to=SELLER, facilitator=facilitator.url)
    return app


def declared(response):
    header = response.headers["payment-required"]
    bazaar = decoded(header)["extensions"]["bazaar"]
    assert (len(header) <= BUDGET, validate_and_extract(bazaar).errors) == (True, [])
    return bazaar


def listing(facilitator):
    sent = facilitator.last_request
    return extract_discovery_info(sent["paymentPayload"], sent["paymentRequirements"])


def test_the_example_is_one_that_the_app_takes(app, facilitator, caplog):
    @app.post("/order", dependencies=[LISTED])
    def order(order: Order, copies: Annotated[int, Query(ge=2)]) -> list[int]:
        return [1]

    client = TestClient(app)
    info = declared(client.post("/order"))["info"]
    example = {"json": info["input"]["body"], "params": info["input"]["queryParams"]}
    paid = Buyer(facilitator.sandbox).request(client, "POST", "/order", **example)
    assert (paid.status_code, example["json"]["code"]) == (200, "OSL")
    assert (info["output"]["example"], caplog.messages) == ([1], [])


def test_a_field_that_needs_an_example_is_named_and_the_route_is_still_listed(app, caplog):
    @app.post("/ticket", dependencies=[LISTED])
    def ticket(city: Annotated[str, Form()], code: Annotated[str, Form(pattern=r"^\d{4}$")]): ...

    given = declared(TestClient(app).post("/ticket"))["info"]["input"]
    assert (given["bodyType"], given["body"]) == ("form-data", {"city": "text"})
    [warning] = caplog.messages
    assert warning.startswith("POST /ticket: no Bazaar example could be made for 'code'; give")


def test_a_sellers_schema_may_have_references_and_their_example_is_checked(sell_on, caplog):
    schema = Order.model_json_schema()
    shop = sell_on(
        "django",
        {
            "POST /good": {"price": "$0.01", "bazaar": {"input_schema": schema}},
            "POST /bad": {"price": "$0.01", "bazaar": {"input_schema": schema, "input": {"a": 1}}},
        },
    )
    Order.model_validate(declared(shop.post("/good"))["info"]["input"]["body"])
    declared(shop.post("/bad"))
    [warning] = caplog.messages
    assert warning.startswith("POST /bad: directories would refuse its Bazaar declaration")


@pytest.mark.parametrize(
    "route",
    [
        {"bazaar": {"input_schema": {"properties": [], "required": "a", "type": 3}}},
        {"bazaar": {"input_schema": {"$ref": "https://shop.test/schema.json"}}},
        {"extensions": {"bazaar": {"info": 1, "schema": []}}},
    ],
)
def test_a_broken_declaration_does_not_stop_a_sale(sell_on, route):
    assert sell_on("asgi", {"GET /x": {"price": "$0.01", **route}}).buy().status_code == 200


def test_the_listing_has_the_real_method_and_parameters(sell):
    shop = sell({"* /d/{id}": {"price": "$0.01", "bazaar": True}})
    for method in ("POST", "GET"):
        assert shop.buy("/d/7?a=1", method).status_code == 200
        listed = listing(shop.facilitator)
        assert (listed.method, listed.resource_url) == (method, f"{shop.url}/d/:id")
        assert listed.discovery_info.input.path_params == {"id": "7"}


@pytest.mark.parametrize("root", ["", "/v1"])
def test_the_listing_has_the_mount_prefix(facilitator, root):
    inner, outer = FastAPI(), FastAPI(root_path=root)
    inner.get("/files/{name:path}", dependencies=[LISTED])(lambda name: name)
    inner.get("/d/{id}")(lambda id: id)
    outer.mount("/v1", inner)
    routes = {"GET /v1/d/:id": {"price": "$0.01", "bazaar": True}}
    outer.add_middleware(
        PricingMiddleware, routes=routes, pay_to=SELLER, facilitator=facilitator.url
    )
    client = TestClient(outer)
    templates = [
        declared(client.get(f"{root}/v1/{p}"))["routeTemplate"] for p in ("files/a/b", "d/1")
    ]
    assert templates == [f"{root}/v1/files/:name", f"{root}/v1/d/:id"]


@pytest.mark.parametrize(
    "change",
    [
        lambda payload: [payload.pop("resource"), payload.pop("extensions")],
        lambda payload: payload["resource"].update(url="https://other.test/", description="Spam"),
        lambda payload: payload["extensions"]["bazaar"].update(routeTemplate="/other", info={}),
    ],
)
def test_the_listing_is_ours_whatever_the_client_sends(sell_on, change):
    extensions = declare_discovery_extension({"city": "Oslo"})
    route = {"price": "$0.01", "description": "Rain", "extensions": extensions}
    shop = sell_on("flask", {"GET /x": route})
    assert shop.get("/x", headers=edited(shop.sign(), change)).status_code == 200
    listed = listing(shop.facilitator)
    assert (listed.resource_url, listed.description) == (f"{shop.url}/x", "Rain")
    assert listed.discovery_info.input.query_params == {"city": "Oslo"}


@pytest.mark.parametrize(
    ("required", "optional", "keeps_its_schema"), [(20, 0, True), (5, 65, True), (70, 0, False)]
)
def test_a_large_model_is_trimmed_to_the_budget(app, caplog, required, optional, keeps_its_schema):
    fields = {
        f"field_{n}": (str, Field(... if n < required else "", description="Words. " * 10))
        for n in range(required + optional)
    }
    Model = create_model("Model", **fields)

    @app.post("/x", dependencies=[LISTED])
    def handler(model: Model) -> Model: ...

    bazaar = declared(TestClient(app).post("/x"))
    Model.model_validate(bazaar["info"]["input"]["body"])
    schema = bazaar["schema"]["properties"]["input"]["properties"]["body"]
    assert len(schema.get("required", ())) == required * keeps_its_schema
    assert ["cannot fit" in text for text in caplog.messages] == [True] * (not keeps_its_schema)


def test_a_long_quote_or_url_leaves_less_room(sell_on, caplog):
    schema = {"properties": {f"field_{n}": {"type": "string"} for n in range(70)}}
    shop = sell_on("asgi", {"POST /x": {"price": tokens(), "bazaar": {"input_schema": schema}}})
    chat = {"model": "gpt-4o", "messages": []}
    for query in ("", "a" * 300, "a" * 6000):
        declared(shop.post(f"/x?{query}", json=chat))
    assert caplog.messages == []


def test_a_header_that_cannot_fit_gets_one_warning(sell_on, caplog):
    extensions = {"builder-code": {"info": {"a": "x" * 3000}}}
    shop = sell_on("asgi", {"GET /huge": {"price": "$0.01", "extensions": extensions}})
    assert [shop.buy("/huge").status_code for _ in range(2)] == [200, 200]
    [warning] = caplog.messages
    assert "cannot fit in 3500 bytes" in warning


LIMITS = st.integers(-50, 50)
SCHEMAS = st.recursive(
    st.builds(lambda low: {"type": "integer", "exclusiveMinimum": low}, LIMITS)
    | st.builds(lambda high: {"type": "number", "exclusiveMaximum": high}, LIMITS)
    | st.builds(lambda n: {"type": "string", "minLength": n, "maxLength": n}, st.integers(0, 9))
    | st.sampled_from([{}, {"type": "boolean"}, {"enum": [3]}, {"type": ["null", "string"]}]),
    lambda inner: st.one_of(
        st.builds(
            lambda item, n: {"type": "array", "items": item, "minItems": n},
            inner,
            st.integers(0, 3),
        ),
        st.builds(lambda item: {"properties": {"a": item}, "required": ["a"]}, inner),
        st.builds(lambda item: {"anyOf": [{"type": "string", "pattern": "^$a"}, item]}, inner),
    ),
    max_leaves=3,
)


@settings(max_examples=100)
@given(SCHEMAS)
def test_an_example_fits_its_schema(field):
    schema = {"type": "object", "properties": {"a": field}, "required": ["a"]}
    example = example_of(schema)
    assert (example.lacking, fits(example.value, schema)) == ([], True)


def test_a_declaration_that_requires_its_path_parameters(sell_on, logged):
    schema = {"properties": {"city": {"type": "string"}}, "required": ["city"]}
    route = {"price": "$0.01", "extensions": declare_discovery_extension(path_params_schema=schema)}
    bazaar = sell_on("asgi", {"GET /x/{city}": route}).get("/x/Oslo").json()["extensions"]["bazaar"]
    assert (bazaar["info"]["input"]["pathParams"], logged()) == ({"city": "Oslo"}, [])
    assert bazaar["schema"]["properties"]["input"]["properties"]["pathParams"]["required"] == [
        "city"
    ]
    assert validate_and_extract(bazaar).valid
