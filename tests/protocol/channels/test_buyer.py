"""`Buyer` and the sandbox, with the SDK's own seller between them."""

import asyncio
import io
from decimal import Decimal

import httpx
import pytest

from x402_pricing.testing import Buyer, Sandbox

from ...support.chain.sdk_seller import sdk_seller
from ...support.shops import decoded

PRICE = Decimal("0.001")


@pytest.fixture(scope="module")
def seller():
    sandbox = Sandbox()
    with sandbox.serve() as facilitator, sdk_seller(facilitator) as running:
        running.sandbox = sandbox
        yield running


@pytest.fixture
def http(seller):
    """It keeps what each request carried in `sent`, and loses the next paid response if `lose` is set."""

    def note(response):
        headers = response.request.headers
        kind = "sign-in" if "sign-in-with-x" in headers else "unpaid"
        if "payment-signature" in headers:
            kind = decoded(headers["payment-signature"])["payload"].get("type", "exact")
        client.sent.append(kind)
        if client.lose and kind != "unpaid":
            client.lose = False
            raise httpx.ReadError("lost")

    with httpx.Client(base_url=seller.url, event_hooks={"response": [note]}) as client:
        client.sent, client.lose = [], False
        yield client


@pytest.fixture(params=["reads the sandbox", "takes the seller's word"])
def buyer(request, seller):
    if request.param == "reads the sandbox":
        return Buyer(seller.sandbox, "$1")
    buyer = Buyer()
    seller.sandbox.fund(buyer.address, "$1")
    return buyer


def total(response):
    state = decoded(response.headers["payment-response"])["extra"]["channelState"]
    return int(state["chargedCumulativeAmount"])


def lose_a_response(buyer, http):
    http.lose = True
    with pytest.raises(httpx.ReadError):
        buyer.request(http, "GET", "/x")
    http.sent.clear()


def test_it_deposits_buys_and_tops_up(seller, http, buyer):
    totals = [total(buyer.request(http, "GET", "/both")) for _ in range(11)]
    assert totals == list(range(1000, 12_000, 1000))
    assert http.sent[1::2] == ["deposit", *["voucher"] * 9, "deposit"]
    assert seller.sandbox.balance(buyer.address) == 1 - 20 * PRICE


@pytest.mark.parametrize("earlier", [0, 1], ids=["a deposit's", "a voucher's"])
def test_it_recovers_from_a_lost_response_and_sends_its_file_again(seller, http, buyer, earlier):
    for _ in range(earlier):
        buyer.request(http, "GET", "/x")
    lose_a_response(buyer, http)
    response = buyer.request(http, "POST", "/x", content=io.BytesIO(b"a page"))
    assert (response.json(), total(response)) == ("a page", (earlier + 2) * 1000)
    assert (len(http.sent), http.sent[-1]) == (3, "voucher")
    assert seller.sandbox.balance(buyer.address) == 1 - 10 * PRICE


def test_it_takes_a_refund_even_when_out_of_step_and_can_buy_again(seller, http, buyer):
    buyer.request(http, "GET", "/x")
    lose_a_response(buyer, http)
    response = buyer.refund(http, "/x")
    assert decoded(response.headers["payment-response"])["amount"] == "8000"
    assert seller.sandbox.balance(buyer.address) == 1 - 2 * PRICE
    with pytest.raises(RuntimeError, match="no remaining balance"):
        buyer.refund(http, "/x")
    assert total(buyer.request(http, "GET", "/x")) == 3000


def test_a_refund_needs_a_channel(http, buyer):
    with pytest.raises(RuntimeError, match="no remaining balance"):
        buyer.refund(http, "/x")
    with pytest.raises(RuntimeError, match="No batch-settlement"):
        buyer.refund(http, "/pass")


def test_its_transport_shares_its_channel_recovers_and_signs_in(seller, http, buyer):
    async def buy(path):
        async with httpx.AsyncClient(transport=buyer.transport(), base_url=seller.url) as client:
            return await client.get(path)

    assert total(asyncio.run(buy("/x"))) == 1000
    assert (total(buyer.request(http, "GET", "/x")), http.sent) == (2000, ["unpaid", "voucher"])
    lose_a_response(buyer, http)
    assert total(asyncio.run(buy("/x"))) == 4000
    assert asyncio.run(buy("/me")).status_code == 200


def test_what_it_signs_by_itself_is_no_voucher(seller, http):
    buyer = Buyer(seller.sandbox, "$1")
    for _ in range(2):
        assert http.get("/both", headers=buyer.sign(http.get("/both"))).status_code == 200
    assert seller.sandbox.balance(buyer.address) == 1 - 2 * PRICE


def test_it_can_be_told_to_pass_a_channel_by(seller, http):
    buyer = Buyer(seller.sandbox, "$1", channels=False)
    assert buyer.request(http, "GET", "/both").status_code == 200
    assert (http.sent[-1], seller.sandbox.balance(buyer.address)) == ("exact", 1 - PRICE)


def test_it_signs_in_before_it_pays(seller, http):
    buyer = Buyer(seller.sandbox, PRICE)
    statuses = [buyer.request(http, "GET", path).status_code for path in ("/pass", "/pass", "/me")]
    assert statuses == [200] * 3
    assert http.sent == ["unpaid", "sign-in", "exact", "unpaid", "sign-in", "unpaid", "sign-in"]


def test_it_signs_in_for_the_origin_that_the_402_names(http):
    response = Buyer().request(http, "GET", "/me", headers={"host": "testserver"})
    assert (response.status_code, response.request.headers["host"]) == (200, "testserver")
    proof = decoded(response.request.headers["sign-in-with-x"])
    assert proof["domain"] == http.base_url.netloc.decode()


def test_a_refused_sign_in_with_nothing_to_pay_gives_its_402(http):
    http.event_hooks["request"] = [lambda request: request.headers.pop("sign-in-with-x", None)]
    assert (Buyer().request(http, "GET", "/me").status_code, len(http.sent)) == (402, 2)
