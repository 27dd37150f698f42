"""The way of a request, through every integration."""

import asyncio
import gzip
import json
from decimal import Decimal

import httpx
import pytest
from x402.http import decode_payment_required_header, decode_payment_response_header

from x402_pricing import match, when

from ..support.servers import raw_status
from ..support.shops import OTHER_SELLER, SELLER, amount, decoded, edited, reason, terms

BY_MODEL = match(when({"body.model": "dear"}, "$0.50"), fallback="$0.01")


def test_the_402(sell):
    extensions = {"note": {"info": {"a": 1}}}
    shop = sell(
        {
            "GET /x": {
                "price": "$0.01",
                "description": 'Wet "or" dry ☂',
                "mime_type": "text/csv",
                "extensions": extensions,
            }
        }
    )
    response = shop.get("/x?city=Oslo")
    required = decode_payment_required_header(response.headers["payment-required"])
    assert (response.status_code, required.x402_version, required.extensions) == (
        402,
        2,
        extensions,
    )
    assert required.resource.model_dump(exclude_none=True) == {
        "url": f"{shop.url}/x?city=Oslo",
        "description": 'Wet "or" dry ☂',
        "mimeType": "text/csv",
    }
    assert terms(response) == {
        "scheme": "exact",
        "network": "eip155:84532",
        "asset": "0x036CbD53842c5426634e7929541eC2318f3dCF7e",
        "amount": "10000",
        "payTo": SELLER,
        "maxTimeoutSeconds": 300,
        "extra": {"name": "USDC", "version": "2"},
    }
    assert (response.json()["price"], response.json()["accepts"]) == ("$0.01", [terms(response)])
    assert response.headers["cache-control"] == "no-store"
    assert "PAYMENT-REQUIRED" in response.headers["access-control-expose-headers"]
    assert not shop.calls
    assert shop.buy().status_code == 200
    changed = edited(shop.sign(), lambda payload: payload["extensions"]["note"]["info"].update(a=2))
    assert reason(shop.get("/x", headers=changed)) == "extension_echo_mismatch"


def test_the_official_client_pays_and_everyone_is_told(sell_anywhere):
    shop = sell_anywhere({"POST /x/{id}": BY_MODEL})

    async def buy():
        async with httpx.AsyncClient(transport=shop.buyer.transport()) as client:
            return await client.post(f"{shop.url}/x/7", json={"model": "dear"})

    response = asyncio.run(buy())
    receipt, [call], [entry] = (
        decode_payment_response_header(response.headers["payment-response"]),
        shop.calls,
        shop.ledger,
    )
    assert (response.text, receipt.success, receipt.amount) == ("the goods", True, "500000")
    assert (
        shop.spent
        == shop.facilitator.sandbox.balance(SELLER)
        == call.payment.amount
        == Decimal("0.50")
    )
    assert (call.payment.payer, json.loads(call.body)) == (shop.buyer.address, {"model": "dear"})
    assert (
        entry.items()
        >= {
            "id": response.headers["payment-id"],
            "route": "POST /x/{id}",
            "state": "settled",
            "payer": shop.buyer.address,
            "quoted": "0.5",
            "charged": "0.5",
            "transaction": receipt.transaction,
        }.items()
    )
    assert entry["steps"] == list(call.payment.steps) == ["rule 1: body.model is 'dear'", "$0.50"]


@pytest.mark.tools_too
def test_zero_is_free(sell):
    shop = sell({"GET /x": "$0", "GET /y": lambda request: 0})
    assert [shop.get(path).status_code for path in ("/x", "/y", "/free")] == [200, 200, 200]
    assert (shop.calls[0].payment.amount, shop.ledger) == (0, [])


def test_functions_sync_or_async_return_any_price(sell):
    async def later(request):
        await asyncio.sleep(0)
        return match(
            when(
                {"params.id": 7},
                lambda inner: Decimal("0.01") * inner.body["n"] * int(request.query["k"]),
            )
        )

    shop = sell({"POST /x/{id}": later})
    assert shop.buy("/x/7?k=2", "POST", json={"n": 3}).status_code == 200
    assert shop.spent == Decimal("0.06")


def test_a_function_that_fails_is_a_logged_500(sell, caplog):
    def again(request):
        return again

    answers = {
        "none": None,
        "text": "cheap",
        "digits": "100",
        "minus": -1,
        "nan": float("nan"),
        "false": False,
        "loop": again,
    }
    answers["code"] = {"fn": "os:getpid"}
    shop = sell({"GET /x": lambda request: answers[request.query["answer"]]})
    statuses = [shop.get(f"/x?answer={name}").status_code for name in (*answers, "raises")]
    assert (statuses, shop.calls) == ([500] * 9, [])
    assert (
        sum("the price of GET /x failed" in record.getMessage() for record in caplog.records) == 9
    )


def test_a_function_must_keep_to_its_declared_bounds(sell_on):
    shop = sell_on(
        "asgi",
        {"GET /x": {"fn": lambda request: f"${request.query['n']}", "min": "$1", "max": "$2"}},
    )
    assert [shop.get(f"/x?n={n}").status_code for n in (0, 1, 2, 3)] == [500, 402, 402, 500]


def test_several_networks_at_once_and_a_rules_own_wallet(sell):
    routes = {
        "GET /x": match(
            when({"query.for": "partner"}, "$0.02", pay_to=OTHER_SELLER), fallback="$0.01"
        )
    }
    shop = sell(routes, network=["base-sepolia", "eip155:31611"])
    accepts = decoded(shop.get("/x").headers["payment-required"])["accepts"]
    assert [(each["network"], each["amount"]) for each in accepts] == [
        ("eip155:84532", "10000"),
        ("eip155:31611", "1" + "0" * 16),
    ]
    second = httpx.Response(402, headers={"payment-required": _only(shop.get("/x"), 1)})
    assert shop.get("/x", headers=shop.buyer.sign(second)).status_code == 200
    assert shop.buy("/x?for=partner").status_code == 200
    assert [shop.facilitator.sandbox.balance(wallet) for wallet in (SELLER, OTHER_SELLER)] == [
        Decimal("0.01"),
        Decimal("0.02"),
    ]


def _only(response, index):
    header = {"PAYMENT-SIGNATURE": response.headers["payment-required"]}
    return edited(header, lambda required: required.update(accepts=[required["accepts"][index]]))[
        "PAYMENT-SIGNATURE"
    ]


def test_the_price_reads_the_body_in_every_form_that_a_handler_could(sell):
    shop = sell({"POST /x": BY_MODEL})
    text = '{"model": "dear", "x": NaN}'
    requests = [
        {"content": text.encode(encoding)}
        for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32")
    ]
    requests += [
        {"content": text, "headers": {"content-type": "application/x-www-form-urlencoded"}}
    ]
    requests += [
        {"data": {"model": "dear"}},
        {"data": {"model": "dear"}, "files": {"upload": b"x"}},
    ]
    requests += [{"content": iter([b'{"model":', b' "dear"}'])}]
    assert [amount(shop.post("/x", **request)) for request in requests] == [500_000] * len(requests)


def test_a_body_that_cannot_be_priced_is_refused(sell):
    def swallows(request):
        try:
            return request.body["price"]
        except Exception:
            return "$0"

    shop = sell({"POST /x": BY_MODEL, "POST /y": swallows}, max_body=50_000)
    for path in ("/x", "/y"):
        assert (
            shop.post(
                path, content=gzip.compress(b"{}"), headers={"content-encoding": "gzip"}
            ).status_code
            == 415
        )
        assert shop.post(path, content=b" " * 50_001).status_code == 413
        assert shop.post(path, content=iter([b" " * 30_000] * 2)).status_code == 413
        assert shop.post(path, content=b"[" * 40_000).status_code == 400
    assert not shop.calls


def test_a_price_that_does_not_read_the_body_sets_no_limit_on_it(sell):
    def sometimes(request):
        return request.body["price"] if "look" in request.query else "$0.01"

    shop = sell({"POST /x": "$0.01", "POST /y": sometimes}, max_body=10)
    for path in ("/x", "/y"):
        assert (
            shop.buy(
                path, "POST", content=b"z" * 300_000, headers={"content-encoding": "gzip"}
            ).status_code
            == 200
        )
    assert [call.body for call in shop.calls] == [b"z" * 300_000] * 2


@pytest.mark.tools_too
def test_a_function_may_reach_the_body_through_a_helper(sell):
    def size(request):
        return request.body["n"]

    assert (
        amount(sell({"POST /x": lambda request: size(request)}).post("/x", json={"n": 2}))
        == 2_000_000
    )


def test_a_repeat_that_the_price_reads_is_400(sell):
    shop = sell(
        {
            "GET /x": match(
                when({"query.f": "csv"}, "$0.50"),
                when({"headers.X-Tier": "gold"}, "$0.20"),
                fallback="$0.01",
            )
        }
    )
    assert shop.get("/x?f=json&f=csv").status_code == 400
    assert shop.get("/x", headers=[("x-tier", "plain"), ("x-tier", "gold")]).status_code == 400
    assert amount(shop.get("/x?f=csv&f=csv&other=1&other=2")) == 500_000
    assert amount(shop.get("/x", headers=[("x-tier", "gold"), ("x-tier", "gold")])) == 200_000


@pytest.mark.parametrize("method", ["GET", "HEAD"])
def test_no_spelling_reaches_a_priced_handler_unpaid(sell, method):
    shop = sell({"GET /a/b": "$0.01", "GET /d/{id}": "$0.01"})
    spellings = [
        "/a/b",
        "/a/b/",
        "//a//b",
        "/a%2Fb",
        "/a%2fb",
        "/%61/b",
        "/a/b%0A",
        "/a/b%0D%0A",
        "/a%252Fb",
        "/a/./b",
        "/x/../a/b",
    ]
    spellings += [
        "/a/b?",
        "/a/b;x",
        "/d/%0A",
        "/d/a%0Ab",
        "/d/%FF",
        "/d/%",
        "/d/%2F",
        "/d/a%2Fb",
        "/d/..",
        "/d/%2e%2e",
        "/d/%00",
    ]
    statuses = {
        target: raw_status(shop.url, target, method) for target in [*spellings, f"{shop.url}/a/b"]
    }
    assert (statuses["/a/b"], shop.calls) == (402, [])
    assert set(statuses.values()) <= {307, 308, 400, 402, 404}, statuses


def test_a_preflight_is_free_and_runs_no_handler(sell):
    shop = sell({"* /x": "$0.01"})
    preflight = shop.request(
        "OPTIONS",
        "/x",
        headers={"origin": "http://localhost", "access-control-request-method": "POST"},
    )
    assert (preflight.status_code, shop.request("OPTIONS", "/x").status_code, shop.calls) == (
        204,
        402,
        [],
    )


def test_forwarded_headers_name_the_resource_only_from_a_trusted_proxy(sell):
    forwarded = {"x-forwarded-proto": "https", "x-forwarded-host": "api.example"}
    trusting, wary = (
        sell({"GET /x": "$0.01"}, trusted_proxies=[network])
        for network in ("127.0.0.0/24", "127.0.9.0/24")
    )
    urls = [
        shop.get("/x", headers=forwarded).json()["resource"]["url"] for shop in (trusting, wary)
    ]
    assert urls == ["https://api.example/x", f"{wary.url}/x"]
    standard = trusting.get(
        "/x", headers={"forwarded": 'for=127.0.1.1;proto=https;host="api.example"'}
    )
    assert standard.json()["resource"]["url"] == "https://api.example/x"


@pytest.mark.tools_too
def test_callbacks_hear_of_it_all_and_cannot_break_a_payment(sell):
    heard = []

    def note(payment):
        heard.append((payment.state, payment.amount, payment.charged))
        raise RuntimeError("the callback is broken")

    async def note_later(payment):
        note(payment)

    shop = sell({"GET /x": "$0.01"}, on_quoted=note, on_settled=note_later, on_failed=note)
    paid, cent = shop.sign(), Decimal("0.01")
    assert [shop.get("/x", headers=paid).status_code for _ in range(2)] == [200, 402]
    assert heard == [
        ("quoted", cent, None),
        ("settled", cent, cent),
        ("declined", cent, None),
        ("quoted", cent, None),
    ]


def test_exempt_callers_need_not_pay_and_a_failing_check_exempts_nobody(sell):
    shop = sell({"GET /x": "$0.01"}, exempt=lambda request: request.headers["x-staff"] == "yes")
    assert [
        shop.get("/x", headers=h).status_code for h in ({"x-staff": "yes"}, {"x-staff": "no"}, {})
    ] == [
        200,
        402,
        402,
    ]
    assert shop.get("/x", headers={"x-staff": "yes"}).headers["cache-control"] == "private"
