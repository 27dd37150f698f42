import asyncio
from decimal import Decimal
from typing import Annotated

import pytest
from fastapi import APIRouter, BackgroundTasks, Depends, FastAPI, Form, Request, WebSocket
from fastapi.middleware.cors import CORSMiddleware
from fastapi.testclient import TestClient
from pydantic import BaseModel, Field
from starlette.middleware.base import BaseHTTPMiddleware
from starlette.middleware.gzip import GZipMiddleware
from starlette.websockets import WebSocketDisconnect
from x402.extensions.bazaar import validate_discovery_extension

from x402_pricing import ConfigError, Payment, match, per_unit, surge, when
from x402_pricing.integrations.fastapi import priced
from x402_pricing.integrations.starlette import PricingMiddleware
from x402_pricing.testing import Buyer, Sandbox

from ...support.shops import SELLER, amount, decoded

BY_MODEL = match(when({"body.model": "dear"}, "$0.50"), fallback="$0.01")


class Options(BaseModel):
    size: Annotated[int, Field(ge=5)]


class Prompt(BaseModel):
    model: str
    options: Options


@pytest.fixture
def sandbox():
    return Sandbox()


@pytest.fixture
def app_with(sandbox, pricing):
    def make(routes=None, app=None):
        app = app or FastAPI()
        app.add_middleware(
            PricingMiddleware, config=pricing({"routes": routes or {}}, facilitator=sandbox)
        )
        return app, TestClient(app), Buyer(sandbox)

    return make


def test_an_unpaid_call_gets_its_402_before_validation(app_with, sandbox):
    app, client, buyer = app_with()

    @app.post("/ai")
    def ai(prompt: Prompt, count: int, payment: Payment = Depends(priced(BY_MODEL))):
        return {"paid": str(payment.amount), "model": prompt.model}

    broken = {"content": b"{not json", "headers": {"content-type": "application/json"}}
    assert [
        client.post("/ai", **request).status_code for request in ({}, {"json": {}}, broken)
    ] == [402] * 3
    assert (
        buyer.request(client, "POST", "/ai", **broken).status_code,
        sandbox.balance(SELLER),
    ) == (422, 0)
    good = buyer.request(
        client, "POST", "/ai?count=1", json={"model": "dear", "options": {"size": 5}}
    )
    assert good.json() == {"paid": "0.5", "model": "dear"}


@pytest.mark.parametrize("reads_first", [False, True])
def test_forms_and_other_middleware(app_with, sandbox, reads_first):
    app = FastAPI()

    @app.middleware("http")
    async def inside(request: Request, call_next):
        if reads_first:
            await request.body()
        return await call_next(request)

    app.add_middleware(CORSMiddleware, allow_origins=["*"])
    app, client, buyer = app_with(app=app)

    @app.post("/ai", dependencies=[Depends(priced(BY_MODEL))])
    def ai(model: Annotated[str, Form()]):
        return model

    unpaid = client.post("/ai", data={"model": "dear"}, headers={"origin": "http://localhost"})
    assert (amount(unpaid), unpaid.headers["access-control-allow-origin"]) == (500_000, "*")
    assert (
        buyer.request(client, "POST", "/ai", data={"model": "dear"}).json(),
        sandbox.balance(SELLER),
    ) == (
        "dear",
        Decimal("0.5"),
    )


def test_a_request_is_charged_once_however_many_cover_it(app_with, sandbox):
    app, client, buyer = app_with(
        {"GET /v1/configured": "$0.07", "POST /v1/waived": lambda request: 0 * len(request.body)}
    )
    app.add_middleware(PricingMiddleware, config=app.user_middleware[0].kwargs["config"])
    router = APIRouter()

    def own(payment: Payment = Depends(priced("$0.05"))):
        return str(payment.amount.normalize())

    def with_body(body: dict):
        return body

    router.get("/shared")(lambda: "shared")
    router.get("/own")(own)
    router.get("/configured")(own)
    router.post("/waived")(with_body)
    app.include_router(router, prefix="/v1", dependencies=[Depends(priced("$0.01"))])
    assert [
        buyer.request(client, "GET", f"/v1/{name}").json()
        for name in ("shared", "own", "configured")
    ] == [
        "shared",
        "0.05",
        "0.07",
    ]
    assert buyer.request(client, "POST", "/v1/waived", json={"a": 1}).json() == {"a": 1}
    assert sandbox.balance(SELLER) == Decimal("0.14")


def test_without_the_middleware_nothing_is_served():
    app, served = FastAPI(), []
    app.get("/x", dependencies=[Depends(priced("$0.01"))])(lambda: served.append(1))
    with pytest.raises(RuntimeError, match=r"app.add_middleware\(PricingMiddleware\)"):
        TestClient(app).get("/x")
    assert not served


def test_a_users_test_can_override_the_dependency(app_with):
    (app, client, _), dependency = app_with(), priced("$0.01")

    @app.post("/x")
    def handler(body: dict, payment: Payment = Depends(dependency)):
        return payment.state

    app.dependency_overrides[dependency] = lambda: Payment()
    assert client.post("/x", json={}).json() == "free"


def test_background_tasks_run_only_for_a_settled_payment(app_with, sandbox):
    (app, client, buyer), done = app_with(), []

    @app.get("/x", dependencies=[Depends(priced("$0.01"))])
    def handler(tasks: BackgroundTasks, drain: bool = False):
        tasks.add_task(done.append, drain)
        if drain:
            sandbox._add(buyer.address, -sandbox.balance(buyer.address))

    assert [
        buyer.request(client, "GET", f"/x?drain={drain}").status_code for drain in (False, True)
    ] == [200, 402]
    assert done == [False]


def test_mounts_and_root_paths(app_with):
    app, client, _ = app_with({"GET /sub/a": "$0.01", "GET /b": "$0.02"}, FastAPI(root_path="/api"))
    inner = FastAPI()
    inner.get("/a")(lambda: 1)
    inner.get("/c", dependencies=[Depends(priced(surge("$0.03")))])(lambda: 1)
    app.get("/b")(lambda: 1)
    app.mount("/sub", inner)
    assert [
        amount(client.get(path)) for path in ("/sub/a", "/api/sub/a", "/b", "/api/b", "/api/sub/c")
    ] == [10_000] * 2 + [20_000] * 2 + [30_000]
    assert list(client.get("/api/pricing/status").json()["engines"]) == ["GET /sub/c"]


def test_wrapping_an_app_from_outside_sees_its_root_path(pricing):
    app = FastAPI(root_path="/api")
    app.get("/x")(lambda: 1)
    wrapped = PricingMiddleware(
        app, pricing({"routes": {"GET /x": "$0.01"}}, facilitator="sandbox")
    )
    assert TestClient(wrapped).get("/api/x").status_code == 402


def test_a_websocket_cannot_open_on_a_priced_path(app_with):
    app, client, _ = app_with({"GET /configured": "$0.01"})

    async def talk(socket: WebSocket):
        await socket.accept()
        await socket.send_text("goods")

    for path, dependencies in (
        ("/configured", []),
        ("/free", []),
        ("/own", [Depends(priced("$0.01"))]),
    ):
        app.add_api_websocket_route(path, talk, dependencies=dependencies)
    with client.websocket_connect("/free") as socket:
        assert socket.receive_text() == "goods"
    for path in ("/configured", "/own"):
        with pytest.raises(WebSocketDisconnect) as refusal, client.websocket_connect(path):
            pass
        assert refusal.value.code == 1008


@pytest.mark.parametrize(
    "inner", [[], [GZipMiddleware, BaseHTTPMiddleware]], ids=["alone", "around others"]
)
def test_bad_settings_fail_the_start_up(inner):
    app, sent = FastAPI(), []
    for middleware in inner:
        app.add_middleware(middleware)
    app.add_middleware(PricingMiddleware)

    async def receive():
        return {"type": "lifespan.startup"}

    async def send(message):
        sent.append(message)

    with pytest.raises(ConfigError):
        asyncio.run(app({"type": "lifespan"}, receive, send))
    assert (sent[0]["type"], "pay_to is not set" in sent[0]["message"]) == (
        "lifespan.startup.failed",
        True,
    )
    with pytest.raises(ConfigError, match="pay_to is not set"):
        PricingMiddleware(app)
    with pytest.raises(ConfigError, match="did you mean description"):
        priced("$0.01", descripton="x")


def test_openapi_says_what_each_operation_costs(app_with):
    app, client, _ = app_with({"GET /configured/:id": "$0.02"})
    prices = {
        "/surge": surge("$0.001"),
        "/bounded": {"fn": len, "min": "$1", "max": "$2"},
        "/open": per_unit("$0.5", "query.n"),
        "/zero": 0,
    }
    for path, price in prices.items():
        app.get(path, dependencies=[Depends(priced(price))])(lambda: 1)
    app.get("/configured/{item}")(lambda item: 1)
    operations = {
        path: methods["get"]
        for path, methods in client.get("/openapi.json").json()["paths"].items()
    }
    fixed = operations["/configured/{item}"]
    assert fixed["x-payment-info"] == {
        "price": {"mode": "fixed", "currency": "USD", "amount": "0.02"},
        "protocols": [{"x402": {}}],
    }
    assert fixed["responses"].keys() >= {"200", "402"}
    ranges = [
        operations[path]["x-payment-info"]["price"] for path in ("/surge", "/bounded", "/open")
    ]
    assert [(each["mode"], each["min"], each.get("max")) for each in ranges] == [
        ("dynamic", "0.001", "0.01"),
        ("dynamic", "1.00", "2.00"),
        ("dynamic", "0.50", None),
    ]
    assert "x-payment-info" not in operations["/zero"]


def test_bazaar_gets_its_input_schema_from_fastapi(app_with):
    app, client, buyer = app_with()

    @app.post("/ai", dependencies=[Depends(priced("$0.01", bazaar=True))])
    def ai(prompt: Prompt): ...

    @app.get(
        "/weather/{day}", dependencies=[Depends(priced("$0.01", bazaar={"output": {"rain": True}}))]
    )
    def weather(day: str, city: str): ...

    by_body, by_query = (
        decoded(r.headers["payment-required"])["extensions"]["bazaar"]
        for r in (client.post("/ai"), client.get("/weather/1"))
    )
    assert by_body["info"]["input"]["body"] == {"model": "text", "options": {"size": 5}}
    assert by_query["schema"]["properties"]["input"]["properties"]["queryParams"]["required"] == [
        "city"
    ]
    assert (by_query["routeTemplate"], by_query["info"]["output"]["example"]) == (
        "/weather/:day",
        {"rain": True},
    )
    assert [validate_discovery_extension(each).errors for each in (by_body, by_query)] == [[], []]
    assert buyer.request(client, "GET", "/weather/1?city=Oslo").status_code == 200
