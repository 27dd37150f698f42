import asyncio
import gzip
import json
import logging
import socket
import subprocess
import threading
from contextlib import suppress
from decimal import Decimal
from pathlib import Path
from types import SimpleNamespace

import httpx
import openai
import pytest
import yaml
from starlette.responses import Response, StreamingResponse
from x402 import x402Client
from x402.http.clients.httpx import x402AsyncTransport
from x402.mechanisms.evm.upto import UptoEvmClientScheme

from x402_pricing import ConfigError
from x402_pricing.integrations.gateway import proxy
from x402_pricing.integrations.gateway.app import gateway

from ...support import models
from ...support.commands import cli
from ...support.operators import BEARER, OVERRIDES, TOKEN
from ...support.servers import CLI, ROOT, eventually, free_port, process_on, raw_status
from ...support.shops import SELLER, Shop
from .conftest import CHAT, HELLO, KEY

OPENAI_COST, ANTHROPIC_COST = Decimal("0.00048"), Decimal("0.000167")


def test_the_openai_client_buys_on_a_real_chain(open_gateway, chain):
    shop, account = open_gateway(facilitator=chain.facilitator_url), chain.new_buyer(1_000_000)

    async def talk():
        paying = x402AsyncTransport(
            x402Client().register("eip155:84532", UptoEvmClientScheme(account))
        )
        client = openai.AsyncOpenAI(
            base_url=f"{shop.url}/v1",
            api_key="unused",
            http_client=httpx.AsyncClient(transport=paying),
        )
        whole = await client.chat.completions.create(**HELLO)
        pieces = [
            chunk.choices[0].delta.content
            async for chunk in await client.chat.completions.create(**HELLO, stream=True)
            if chunk.choices
        ]
        return whole.choices[0].message.content, pieces

    assert asyncio.run(talk()) == ("Hello there", models.TEXT)
    eventually(lambda: shop.states == ["settled"] * 2)
    assert chain.balance(account.address) == 1_000_000 - 2 * 480
    plain, streamed = (json.loads(request.body) for request in shop.calls)
    assert (
        plain["max_completion_tokens"],
        "stream_options" in plain,
        streamed["stream_options"],
    ) == (
        4096,
        False,
        {"include_usage": True},
    )


def test_the_anthropic_client_buys_on_a_real_chain(open_gateway, chain, monkeypatch):
    """In a process of its own, since it needs httpx2 in place of httpx. The script is the example that users get."""
    shop, account = open_gateway(facilitator=chain.facilitator_url), chain.new_buyer(1_000_000)
    monkeypatch.setenv("BUYER_KEY", account.key.to_0x_hex())
    printed = subprocess.check_output(
        [CLI[0], ROOT / "examples/llm_gateway/buy_with_anthropic.py", shop.url], text=True
    )
    assert printed.splitlines() == ["Hello there"] * 2
    eventually(lambda: shop.states == ["settled"] * 2)
    assert chain.balance(account.address) == 1_000_000 - 2 * ANTHROPIC_COST * 10**6


def test_only_configured_routes_are_forwarded(open_gateway):
    shop = open_gateway(admin={"token": TOKEN})
    statuses = {
        path: shop.get(path).status_code
        for path in ("/health", "/other", CHAT, "/data/1", OVERRIDES, "/dashboard")
    }
    assert list(statuses.values()) == [200, 404, 404, 402, 401, 401]
    assert (shop.get(OVERRIDES, headers=BEARER).status_code, shop.calls) == (200, [])
    assert (shop.get("/open").status_code, shop.calls[0].target) == (200, "/base/open")
    assert open_gateway().get(OVERRIDES, headers=BEARER).status_code == 404
    assert (
        open_gateway(admin={"token": TOKEN, "path": "/admin"})
        .get(f"/admin{OVERRIDES}", headers=BEARER)
        .status_code
        == 200
    )


def test_the_admin_api_is_not_taken_for_the_app_that_is_sold(open_gateway, caplog):
    shop = open_gateway(admin={"token": TOKEN}, routes={"GET /a": "$0.01"})
    assert f"{shop.url}/a" in shop.get("/.well-known/x402").json()["resources"]
    assert "matches no route" not in caplog.text


def test_a_route_keeps_the_paths_of_payments_and_buyers_from_all_but_the_admin(open_gateway):
    shop = open_gateway(admin={"token": TOKEN}, routes={"GET /api/payments/*": "$0.01"})
    paths = ("/api/payments/1", "/api/buyers")
    assert [shop.get(path).status_code for path in paths] == [402, 401]
    assert [shop.get(path, headers=BEARER).status_code for path in paths] == [404, 200]


def test_a_route_at_one_of_the_gateways_own_paths_wins(open_gateway):
    shop = open_gateway(routes={"GET /health": "$0", "GET /openapi.json": "$0", "GET /*": "$0.01"})
    for path in ("/health", "/openapi.json"):
        shop.get(path)
    assert [call.target for call in shop.calls] == ["/base/health", "/base/openapi.json"]
    assert shop.get("/pricing/status").status_code == 200


def test_health_says_how_long_the_gateway_has_been_up(open_gateway):
    shop = open_gateway()
    first = shop.get("/health").json()
    assert first == {"status": "ok", "ok": True, "uptime": first["uptime"]}
    eventually(lambda: shop.get("/health").json()["uptime"] > first["uptime"])


def test_a_wildcard_inside_a_route_is_forwarded_whole(open_gateway):
    shop = open_gateway(routes={"GET /articles/*/meta/*": "$0.01"})
    assert shop.get("/articles/meta").status_code == 404
    assert shop.buy("/articles/2027/a%20b/meta/x").status_code == 200
    assert shop.calls[0].target == "/base/articles/2027/a%20b/meta/x"
    assert list(shop.get("/openapi.json").json()["paths"]) == ["/articles/{path1}/meta/{path2}"]


def test_the_gateway_describes_itself(open_gateway):
    paths = open_gateway().get("/openapi.json").json()["paths"]
    assert paths["/data/{id}"]["get"]["x-payment-info"]["price"]["amount"] == "0.01"
    assert (
        paths[CHAT]["post"]["x-payment-info"]["price"]["mode"],
        "402" in paths["/open"]["get"]["responses"],
    ) == (
        "dynamic",
        False,
    )


def test_what_is_and_is_not_passed_on(open_gateway):
    shop = open_gateway()
    private = {
        "authorization": "Bearer mine",
        "x-api-key": "mine",
        "cookie": "mine=1",
        "payment-pass": "mine",
        "x-hop": "mine",
    }
    private |= {
        "x_tier": "mine",
        "x-http-method-override": "mine",
        "x-forwarded-for": "mine",
        "connection": "x-hop",
    }
    assert (
        shop.buy(
            "/files/a%20b/c/?q=1;2",
            "PUT",
            content=b"x" * 200_000,
            headers=private | {"x-trace": "7"},
        ).status_code
        == 200
    )
    [seen] = shop.calls
    assert (seen.target, seen.body, seen.headers["x-trace"]) == (
        "/base/files/a%20b/c/?q=1%3B2",
        b"x" * 200_000,
        "7",
    )
    assert (
        seen.headers["authorization"],
        "payment-signature" in seen.headers,
        "mine" in str(seen.headers),
    ) == (
        f"Bearer {KEY}",
        False,
        False,
    )


def test_an_upstreams_own_headers_come_back_whatever_they_are_called(open_gateway, upstream):
    own = {"x-card-payment-id": "1", "x-payment-method": "card", "payment-status": "paid"}
    upstream.answer = lambda: Response("goods", headers=own | {"payment-id": "theirs"})
    shop = open_gateway()
    response = shop.buy("/files/a")
    assert own.items() <= dict(response.headers).items()
    assert response.headers["payment-id"] == shop.ledger[0]["id"]


def test_a_value_never_leaves_its_segment(open_gateway):
    shop = open_gateway()
    shop.buy("/data/a%2Fb%3Fc%23?view=x%26admin%3D1&limit=9999&page=2")
    assert (
        shop.calls.pop().target
        == "/base/v1/query/a%2Fb%3Fc%23/x%26admin%3D1?limit=10&view=x%26admin%3D1&page=2"
    )
    queries = (
        "view=..",
        "view=.",
        "view=a/../../admin",
        "view=..%5Cadmin",
        "view=",
        "other=1",
        "view=a&view=b",
    )
    assert [shop.buy(f"/data/1?{query}").status_code for query in queries] == [400] * 7
    paid = [f"{name}: {value}" for name, value in shop.sign("/files/x").items()]
    assert [
        raw_status(shop.url, path, headers=paid)
        for path in ("/files/../admin", "/files/%2e%2e/admin")
    ] == [
        400,
        400,
    ]
    assert (shop.calls, shop.spent) == ([], Decimal("0.01"))


@pytest.mark.parametrize(
    "body",
    [
        '{"model": "gpt-4o-mini", "model": "gpt-4o"}',
        '{"model": "gpt-4o"} trailing',
        '{"model": "gpt-4o", "Max_Tokens": 99999}',
    ],
)
def test_a_body_that_the_upstream_might_read_differently_is_refused(open_gateway, body):
    assert open_gateway().post(CHAT, content=body).status_code == 400


def test_the_upstreams_key_reaches_neither_the_buyer_nor_a_log(open_gateway, upstream, caplog):
    caplog.set_level(logging.DEBUG)
    shop, text = open_gateway(), f"you sent {KEY} on 2023-06-01".encode()
    answers = [
        Response(text, 401),
        Response(text, 400, {"x-echo": KEY, "set-cookie": "session=upstream"}),
        Response(gzip.compress(text), headers={"content-encoding": "gzip"}),
        StreamingResponse(iter([text[:15], text[15:]])),
    ]
    upstream.answer = iter(answers).__next__
    responses = [shop.buy("/files/x") for _ in answers]
    assert [response.status_code for response in responses] == [502, 400, 200, 200]
    assert {response.text for response in responses[1:]} == {
        f"you sent {'*' * len(KEY)} on 2023-06-01"
    }
    assert not any(KEY in str(r.headers) + r.text or "set-cookie" in r.headers for r in responses)
    assert not any(
        KEY in record.getMessage()
        for record in caplog.records
        if not record.name.startswith("httpcore")
    )


def test_an_upstream_failure_is_not_charged(open_gateway, upstream):
    async def slow(scope, receive, send):
        await asyncio.sleep(1.5)

    async def broken(scope, receive, send):
        await send(
            {"type": "http.response.start", "status": 200, "headers": [(b"content-length", b"100")]}
        )
        await send({"type": "http.response.body", "body": b"half", "more_body": True})

    shop, unreachable = open_gateway(timeout=0.5), open_gateway(f"http://127.0.0.1:{free_port()}")
    upstream.answer = iter([Response(status_code=500), slow, broken]).__next__
    assert [each.buy("/files/x").status_code for each in (shop, shop, shop, unreachable)] == [
        502,
        504,
        502,
        502,
    ]
    assert (shop.spent, unreachable.spent, shop.states) == (0, 0, ["released"] * 4)


@pytest.mark.parametrize(("bound", "estimated"), [(20, False), (0.2, True)])
def test_after_a_hang_up_the_upstream_is_read_on_within_a_bound(
    open_gateway, upstream, monkeypatch, bound, estimated
):
    monkeypatch.setattr(proxy, "READ_ON_FOR", bound)
    shop, go_on, chunks = open_gateway(), threading.Event(), models.openai_stream()
    upstream.answer = lambda: StreamingResponse(
        (c for n, c in enumerate(chunks) if not n or go_on.wait(20)), media_type="text/event-stream"
    )
    request = {"json": HELLO | {"stream": True}}
    with shop.http.stream(
        "POST", CHAT, headers=shop.sign(CHAT, "POST", **request), **request
    ) as response:
        assert next(response.iter_bytes()) == chunks[0]
    if not estimated:
        threading.Timer(0.3, go_on.set).start()
    eventually(lambda: shop.states == ["settled"])
    go_on.set()
    assert (shop.ledger[0]["estimated"], shop.spent == OPENAI_COST, shop.spent > 0) == (
        estimated,
        not estimated,
        True,
    )


@pytest.fixture
def rude_upstream(stack):
    """It takes each connection, notes the start of its request, and then does as `ending` says."""
    server = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
    state = SimpleNamespace(seen=[], ending=socket.socket.close)
    state.url = f"http://127.0.0.1:{server.getsockname()[1]}"

    def serve():
        with suppress(OSError):
            while True:
                connection = stack.enter_context(server.accept()[0])
                state.seen.append(connection.recv(4096))
                state.ending(connection)

    threading.Thread(target=serve, daemon=True).start()
    return state


def test_a_request_is_sent_once_and_as_the_buyer_wrote_it(open_gateway, rude_upstream):
    shop = open_gateway(rude_upstream.url)
    paid = [f"{name}: {value}" for name, value in shop.sign("/files/x").items()]
    assert raw_status(shop.url, "/files/x", headers=[*paid, "x-tier: pre\xffmium"]) == 502
    [request] = rude_upstream.seen
    assert "x-tier: pre\xffmium".encode() in request
    assert not any(name in request.lower() for name in (b"user-agent", b"accept:"))


def test_an_upstream_that_stops_reading_or_writing_times_out(open_gateway, rude_upstream):
    shop = open_gateway(rude_upstream.url, timeout=0.5)
    rude_upstream.ending = lambda connection: None
    paid = shop.sign("/files/x", "PUT")
    with suppress(httpx.TransportError):  # the gateway may hang up before the body is written
        shop.request("PUT", "/files/x", headers=paid, content=bytes(32 * 2**20))
    eventually(lambda: [entry["reason"] for entry in shop.ledger] == ["the handler answered 504"])

    start = b"HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n1\r\na\r\n"
    rude_upstream.ending = lambda connection: connection.sendall(start)
    with pytest.raises(httpx.RemoteProtocolError):
        shop.buy("/files/x")


def test_a_body_that_breaks_off_is_not_charged(open_gateway):
    shop = open_gateway()
    [(name, value)] = shop.sign("/files/x", "PUT").items()
    head = f"PUT /files/x HTTP/1.1\r\nhost: a\r\ncontent-length: 9\r\n{name}: {value}\r\n\r\n"
    with socket.create_connection(("127.0.0.1", httpx.URL(shop.url).port)) as connection:
        connection.sendall(f"{head}half".encode())
        eventually(lambda: shop.states == ["pending"])
    eventually(lambda: [entry["reason"] for entry in shop.ledger] == ["the handler answered 400"])


def test_cors_and_trust_proxy(open_gateway):
    shop = open_gateway(
        gateway={
            "cors": {"allowedOrigins": ["http://app.test"], "allowedHeaders": ["x-a"]},
            "trustProxy": True,
        }
    )
    asking = {
        "access-control-request-method": "GET",
        "access-control-request-headers": "payment-signature",
    }
    assert (
        shop.request(
            "OPTIONS", "/files/x", headers={"origin": "http://app.test"} | asking
        ).status_code
        == 200
    )
    unpaid = shop.get(
        "/files/x", headers={"origin": "http://app.test", "x-forwarded-proto": "https"}
    )
    assert (
        unpaid.headers["access-control-allow-origin"],
        unpaid.json()["resource"]["url"][:6],
    ) == (
        "http://app.test",
        "https:",
    )
    assert "PAYMENT-REQUIRED" in unpaid.headers["access-control-expose-headers"]


@pytest.mark.parametrize(
    "route", [{"upstream": "other"}, {"path": "/${params.other}"}, {"path": "relative"}]
)
def test_a_route_that_cannot_be_forwarded_is_refused_on_load(pricing, route):
    with pytest.raises(ConfigError, match="GET /x"):
        gateway(
            pricing(
                {"upstreams": {"a": {"url": "http://127.0.0.1:9"}}, "routes": {"GET /x": route}}
            )
        )


@pytest.mark.parametrize("workers", [1, 2])
def test_serve_resells_a_model_from_one_file(upstream, facilitator, stack, monkeypatch, workers):
    port = free_port()
    Path("rates.toml").write_text("[pricing.openai.gpt-4o]\noutput_cost = 20")
    for name, value in {
        "X402_FACILITATOR_URL": facilitator.url,
        "OPENAI_URL": upstream.url,
        "ANTHROPIC_URL": upstream.url,
    }.items():
        monkeypatch.setenv(name, value)
    for name, value in {
        "X402_PAY_TO": SELLER,
        "OPENAI_API_KEY": KEY,
        "ANTHROPIC_API_KEY": KEY,
    }.items():
        monkeypatch.setenv(name, value)
    options = ["--port", port, "--workers", workers, "--custom-pricing-file", "rates.toml"]
    stack.enter_context(
        process_on(port, [*CLI, "serve", ROOT / "examples/llm_gateway/pricing.yaml", *options])
    )
    shop = Shop(f"http://127.0.0.1:{port}", None, upstream.seen, facilitator)
    assert (shop.buy(CHAT, "POST", json=HELLO).status_code, shop.spent) == (
        200,
        OPENAI_COST + Decimal("0.00024"),
    )


def test_serve_refuses_workers_that_cannot_share_a_store():
    Path("pricing.yaml").write_text(yaml.safe_dump({"pay_to": SELLER, "store": "memory://"}))
    assert "cannot share a memory store" in cli("serve", "pricing.yaml", "--workers", 2).err


@pytest.mark.parametrize(
    ("path", "sent", "limits"),
    [
        (CHAT, {"model": "deepseek-chat", "max_completion_tokens": 1}, {"max_tokens": 1}),
        (CHAT, {"model": "deepseek-chat", "max_tokens": None}, {"max_tokens": 4096}),
        (CHAT, {"model": "gpt-4o", "max_completion_tokens": 1}, {"max_completion_tokens": 1}),
        (CHAT, {"model": "gpt-4o"}, {"max_completion_tokens": 4096}),
        ("/v1/messages", {"model": "claude-haiku-4-5", "max_tokens": 0}, {"max_tokens": 0}),
        ("/v1/messages/count_tokens", {"model": "claude-haiku-4-5"}, {}),
        (
            "/v1/models/gemini-2.5-pro:generateContent",
            {"generation_config": {"seed": 1}},
            {"generation_config": {"seed": 1, "maxOutputTokens": 4096}},
        ),
        ("/v1/model/claude-haiku-4-5/converse", {}, {"inferenceConfig": {"maxTokens": 4096}}),
        ("/v1/api/chat", {"model": "gpt-4o", "options": {}}, {"options": {"num_predict": 4096}}),
    ],
)
def test_the_limit_goes_under_the_name_that_the_provider_obeys(open_gateway, path, sent, limits):
    shop = open_gateway(routes={"POST /v1/*": {"price": {"tokens": {}}}})
    assert shop.buy(path, "POST", json=sent | {"messages": []}).status_code == 200
    forwarded = json.loads(shop.calls[0].body)
    assert {key: forwarded[key] for key in forwarded.keys() - {"model", "messages"}} == limits
    assert bool(shop.ledger) == bool(limits)


def test_a_route_that_rewrites_its_path_is_not_free_for_counting_tokens(open_gateway):
    shop = open_gateway(routes={"POST /v1/*": {"price": {"tokens": {}}, "path": CHAT}})
    assert shop.post("/v1/messages/count_tokens", json=HELLO).status_code == 402
