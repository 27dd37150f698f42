"""What a voucher buys, and what it does not."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import pytest
from eth_account import Account
from x402.mechanisms.evm.batch_settlement.client import sign_voucher
from x402.mechanisms.evm.signers import EthAccountSigner

from x402_pricing import access_pass, metered, per_unit, surge, tab
from x402_pricing.checkout.schemes.base import VerifiedPayment
from x402_pricing.testing import Buyer

from ...support.chain.channels import SignedChannel, respellings
from ...support.facilitator import DoAndSay, refusal
from ...support.servers import at_once, eventually
from ...support.shops import Answer, decoded, reason, terms

PREFIX = "invalid_batch_settlement_evm_"
OUT_OF_STEP = PREFIX + "cumulative_amount_mismatch"
BY_NUMBER = {"GET /x": per_unit("$0.01", "query.n", default=1)}


@pytest.fixture(autouse=True)
def _no_long_waits(monkeypatch):
    monkeypatch.setattr("x402_pricing.checkout.schemes.corrections.TIME_TO_RECOVER", 0.02)


def opened(shop, **options):
    """With $1 deposited, and $0.01 spent."""
    channel = shop.by_hand(**options)
    assert channel.send(channel.deposit(1_000_000, 10_000)).status_code == 200
    return channel


def test_a_voucher_costs_two_commits_and_no_call(channel_shop, monkeypatch):
    shop = channel_shop()
    channel, store, steps = opened(shop), shop.pricing._shop.store, []
    headers, transact = channel.headers(channel.voucher(20_000)), store.transact_async
    monkeypatch.setattr(
        store, "transact_async", lambda *given: steps.append(given[1]) or transact(*given)
    )
    calls = shop.facilitator.calls.copy()
    response = shop.get("/x", headers=headers)
    assert (steps, shop.facilitator.calls) == ([True, True], calls)
    assert decoded(response.headers["payment-response"]) == {
        "success": True,
        "payer": shop.buyer.address,
        "transaction": "",
        "network": "eip155:84532",
        "amount": "",
        "extra": {
            "chargedAmount": "10000",
            "channelState": {
                "channelId": channel.id,
                "balance": "1000000",
                "totalClaimed": "0",
                "withdrawRequestedAt": 0,
                "refundNonce": "0",
                "chargedCumulativeAmount": "20000",
            },
        },
    }
    entry = shop.pricing.payment(response.headers["payment-id"])
    assert (entry["state"], entry["channel"], entry["status"]) == ("settled", channel.id, 200)
    assert (entry["uncollected"], entry["transaction"]) == ("0.01", None)


def test_copies_on_two_workers_buy_once(channel_shop, store):
    shops = [channel_shop(integration=each, store=store) for each in ("asgi", "flask")]
    channel = opened(shops[0])
    for total in (20_000, 30_000):
        headers = channel.headers(channel.voucher(total))
        statuses = at_once(8, lambda n, paid=headers: shops[n % 2].get("/x", headers=paid))
        assert [each.status_code for each in statuses].count(200) == 1
    assert shops[0].states == ["settled"] * 3
    assert len(shops[0].calls + shops[1].calls) == 3


def test_a_replay_buys_nothing_under_any_quote(channel_shop):
    routes = BY_NUMBER | {"GET /metered": metered("$0.05")}
    shop = channel_shop(routes, lambda call: call.payment._meter and call.payment.charge("$0.02"))
    channel = opened(shop)
    whole, in_part = channel.voucher(30_000), channel.voucher(80_000)
    assert channel.send(whole, "/x?n=2").status_code == 200
    assert channel.send(in_part, "/metered").status_code == 200
    for path in ("/metered", *(f"/x?n={n}" for n in range(1, 9))):
        assert {channel.send(each, path).status_code for each in (whole, in_part)} <= {402, 409}
    assert (len(shop.calls), shop.earned()) == (3, Decimal("0.05"))


def test_a_buyer_who_lost_the_response_is_told_which_payment_it_was(channel_shop):
    shop = channel_shop()
    channel = opened(shop)
    voucher = channel.voucher(20_000)
    paid = channel.send(voucher).headers["payment-id"]
    again = [channel.send(voucher) for _ in range(2)]
    told = [(each.status_code, each.headers["payment-id"]) for each in again]
    assert told == [(402, paid), (409, paid)]
    assert all(f"spent, as {paid}" in each.json()["message"] for each in again)
    assert "payment-response" not in again[0].headers  # it would stop a client's recovery
    assert "payment-id" not in channel.send(channel.voucher(10_000)).headers


def test_a_wallet_that_cannot_make_its_deposit_is_told_how_much_that_is(channel_shop):
    shop = channel_shop()
    refused = Buyer(shop.facilitator.sandbox, "$0.50").request(shop.http, "GET", "/x")
    assert (refused.status_code, "a deposit of $1.00" in refused.json()["message"]) == (402, True)


def test_only_the_next_total_within_the_balance_is_taken(channel_shop):
    shop = channel_shop(BY_NUMBER)
    channel = opened(shop)
    for total, path in ((19_999, "/x"), (20_001, "/x"), (1_010_000, "/x?n=100")):
        corrective = channel.send(channel.voucher(total), path)
        assert reason(corrective) == OUT_OF_STEP
        assert terms(corrective)["extra"]["channelState"]["chargedCumulativeAmount"] == "10000"
    assert channel.send(channel.voucher(1_000_000), "/x?n=99").status_code == 200


def test_a_signature_that_the_escrow_would_refuse_is_refused(channel_shop):
    shop = channel_shop()
    channel = opened(shop)
    payload = channel.voucher(20_000)
    strangers = SignedChannel(Account.create(), channel.offer).voucher(20_000)["voucher"]
    forms = [*respellings(payload["voucher"]["signature"]).values(), strangers["signature"], None]
    for signature in forms:
        payload["voucher"]["signature"] = signature
        assert reason(channel.send(payload)) == PREFIX + "voucher_signature"
    by_contract = shop.by_hand(payer_authorizer="0x" + "00" * 20)
    assert "no payerAuthorizer" in by_contract.send(by_contract.deposit(50_000, 10_000)).text
    assert len(shop.calls) == 1


@pytest.mark.parametrize(
    "change",
    [
        {"payTo": "0x" + "22" * 20},
        {"asset": "0x" + "22" * 20},
        {"withdrawDelay": 900},
        {"receiverAuthorizer": "0x" + "22" * 20},
    ],
)
def test_a_channel_on_other_terms_is_refused(channel_shop, change):
    shop = channel_shop()
    ours = shop.by_hand()
    other = SignedChannel(
        ours.account, ours.offer | change | {"extra": ours.offer["extra"] | change}
    )
    for payload in (other.deposit(50_000, 10_000), other.voucher(10_000), other.refund(0)):
        assert reason(ours.send(payload)) == "terms_mismatch"
    assert shop.facilitator.channel_calls == []


@pytest.mark.parametrize(
    "change",
    [
        lambda payload: payload.update(type="claim"),
        lambda payload: payload.update(channelConfig=[]),
        lambda payload: payload["channelConfig"].update(salt=["0x"]),
        lambda payload: payload["channelConfig"].update(withdrawDelay=86_400.0),
        lambda payload: payload["voucher"].update(channelId="0x" + "00" * 32),
        lambda payload: payload["voucher"].update(maxClaimableAmount="-1"),
        lambda payload: payload["voucher"].update(maxClaimableAmount=str(2**128)),
        lambda payload: payload["deposit"].update(amount=None),
        lambda payload: payload["deposit"].update(authorization="none"),
        lambda payload: payload["deposit"]["authorization"].update(permit2Authorization={}),
        lambda payload: payload.update(type="refund", amount="0"),
    ],
)
def test_a_malformed_payload_gets_a_400(channel_shop, change):
    channel = channel_shop().by_hand()
    change(payload := channel.deposit(50_000, 10_000))
    response = channel.send(payload)
    assert (response.status_code, response.json()["error"]) == (400, "invalid_payment_header")


def test_a_channel_that_we_do_not_know_starts_from_what_the_chain_confirms(channel_shop):
    lost = channel_shop(store="memory://")
    opened(lost)
    lost.collect()
    shop = channel_shop(store="memory://")
    channel = shop.by_hand(lost.buyer._account)
    empty = shop.by_hand(Account.create())
    assert reason(empty.send(empty.voucher(10_000))) == PREFIX + "channel_not_found"
    for total in (10_000, 500_000):
        assert reason(channel.send(channel.voucher(total))) == OUT_OF_STEP
    assert channel.send(channel.voucher(20_000)).status_code == 200
    shop.collect()
    assert (shop.received(), shop.earned()) == (Decimal("0.02"), Decimal("0.01"))


def test_nothing_is_sold_on_a_state_that_the_facilitator_does_not_give(channel_shop):
    shop = channel_shop()
    channel = shop.by_hand()
    shop.facilitator.faults["verify"].append((200, {"isValid": True, "extra": {"balance": "9"}}))
    assert channel.send(channel.voucher(10_000)).status_code == 502
    assert shop.calls == []


def test_a_voucher_proves_its_payer_only_after_a_deposit_that_we_saw(channel_shop):
    key, shop = Account.create(), channel_shop(store="memory://")
    channel = shop.by_hand(payer_authorizer=key.address)

    def signed(payload):
        total = payload["voucher"]["maxClaimableAmount"]
        voucher = sign_voucher(EthAccountSigner(key), channel.id, total, "eip155:84532")
        return payload | {"voucher": voucher.to_dict()}

    for payload in (channel.deposit(50_000, 10_000), channel.voucher(20_000)):
        assert channel.send(signed(payload)).status_code == 200
    shop.collect()
    stranger = channel_shop(store="memory://")
    assert stranger.get("/x", headers=channel.headers(signed(channel.voucher(30_000)))).is_success
    payers = [entry["payer"] for entry in shop.ledger + stranger.ledger]
    assert payers == [shop.buyer.address, shop.buyer.address, key.address]


def test_a_pass_is_bought_over_a_channel_and_then_covers_its_vouchers(channel_shop):
    shop = channel_shop({"GET /x": access_pass("$0.10", "1h"), "GET /y": "$0.01"})
    assert "payment-pass" in shop.buy().headers
    assert [shop.buy(path).status_code for path in ("/x", "/y")] == [200, 200]
    assert (shop.states, shop.earned()) == (["settled", "covered", "settled"], Decimal("0.11"))


def test_a_tab_is_paid_over_a_channel(channel_shop):
    shop = channel_shop({"GET /x": tab("$0.10", "P1M", "$0.20")}, identify=lambda request: "acme")
    assert [shop.buy().status_code for _ in range(5)] == [200] * 5
    assert shop.states.count("settled") == 2
    assert shop.channels()[0]["earned"] == "0.4"
    assert shop.get("/pricing/tab").json()["balance"] == "0.1"


def test_a_route_that_settles_first_does_so_over_a_channel(channel_shop):
    states = []
    shop = channel_shop(handler=lambda call: states.append(call.payment.state), settle="before")
    assert [shop.buy().status_code for _ in range(2)] == [200, 200]
    assert (states, shop.channels()[0]["earned"]) == (["settled"] * 2, "0.02")


def test_a_deposit_is_not_sent_for_a_request_that_costs_nothing(channel_shop):
    charges = iter(["$0", "$0.01", "$0", "$0.01"])
    shop = channel_shop({"GET /x": metered("$0.05")}, lambda c: c.payment.charge(next(charges)))
    assert (shop.buy().status_code, shop.spent) == (200, 0)
    assert [shop.buy().status_code for _ in range(3)] == [200] * 3
    assert (shop.spent, shop.channels()[0]["earned"]) == (1, "0.02")


@pytest.mark.parametrize("media_type", ["text/event-stream", "text/plain"])
def test_a_metered_stream_is_held_until_its_charge_is_known(
    channel_shop, integration, media_type, logged
):
    def handler(call):
        def parts():
            for _ in range(3):
                call.payment.charge("$0.01")
                yield b"data: 1\n\n"

        return Answer(parts(), media_type=media_type)

    shop = channel_shop({"GET /x": metered("$0.05")}, handler, integration)
    for total in ("30000", "60000"):
        response = shop.buy()
        state = decoded(response.headers["payment-response"])["extra"]["channelState"]
        assert (response.text, state["chargedCumulativeAmount"]) == ("data: 1\n\n" * 3, total)


def test_one_that_is_too_long_to_hold_is_charged_its_ceiling_and_flagged(channel_shop, monkeypatch):
    monkeypatch.setattr("x402_pricing.shop.edges.http_delivery._MOST_HELD", 10)

    def handler(call):
        call.payment.charge("$0.01")
        return Answer(iter([b"data: 1\n\n"] * 4), media_type="text/event-stream")

    shop = channel_shop({"GET /x": metered("$0.05")}, handler)
    assert (shop.buy().text, shop.channels()[0]["earned"]) == ("data: 1\n\n" * 4, "0.05")
    eventually(lambda: "refund the $0.04 not used" in str(shop.outcomes))


def test_a_slow_handler_is_charged_at_its_deadline(channel_shop, monkeypatch):
    monkeypatch.setattr(VerifiedPayment, "deadline", lambda *_: time.time() + 0.1)
    shop = channel_shop(
        handler=lambda call: eventually(lambda: shop.states[-1] == "settled") and None
    )
    assert [shop.buy().status_code for _ in range(2)] == [200, 200]
    assert (shop.outcomes, shop.channels()[0]["earned"]) == ([("settled", None)] * 2, "0.02")


def test_a_worker_that_has_lost_its_turn_delivers_nothing(channel_shop, store, monkeypatch):
    monkeypatch.setattr("x402_pricing.ledger.under_way.VOUCHED_FOR", 0.0)
    go_on = threading.Event()
    shop = channel_shop(
        handler=lambda call: len(shop.calls) == 2 and go_on.wait(9) and None, store=store
    )
    channel = opened(shop)
    with ThreadPoolExecutor() as pool:
        slow = pool.submit(channel.send, channel.voucher(20_000))
        eventually(lambda: len(shop.calls) == 2)
        assert channel.send(channel.voucher(20_000)).status_code == 200
        go_on.set()
        assert slow.result().status_code == 503
    eventually(lambda: shop.states == ["settled", "released", "settled"])
    assert shop.channels()[0]["earned"] == "0.02"


def test_failed_tries_do_not_fill_the_ledger(channel_shop):
    shop = channel_shop(handler=lambda call: Answer(status=404 if len(shop.calls) > 1 else 200))
    channel = opened(shop)
    headers = channel.headers(channel.voucher(20_000))
    assert {shop.get("/x", headers=headers).status_code for _ in range(40)} == {404}
    assert len(shop.ledger) == 26


@pytest.mark.parametrize(
    ("fault", "status", "state", "spent"),
    [
        ("do and drop", 200, "settled", 1),
        (DoAndSay(refusal(PREFIX + "deposit_simulation_failed")), 200, "settled", 1),
        ("drop", 504, "released", 0),
        (refusal(PREFIX + "insufficient_balance"), 402, "refused", 0),
        (refusal("batch_deposit_rate_limited", status=429), 503, "released", 0),
    ],
)
def test_goods_leave_only_once_the_deposit_has_landed(channel_shop, fault, status, state, spent):
    shop = channel_shop()
    shop.facilitator.faults["settle"].append(fault)
    response = shop.buy()
    assert (response.status_code, shop.outcomes, shop.spent) == (status, [(state, None)], spent)
    assert ("the goods" in response.text) == (status == 200)
    assert (shop.buy().status_code, shop.spent) == (200, 1)


def test_a_voucher_with_no_room_counts_once_and_can_be_sent_again(channel_shop, clock):
    shop = channel_shop({"GET /x": surge("$0.01", capacity="30/min", max="$1")}, clock=clock)
    channel = opened(shop)
    paid = [channel.headers(channel.voucher(10_000 * count)) for count in range(2, 7)]
    answers = [shop.get("/x", headers=headers) for headers in paid + paid[-1:] * 20]
    assert [answer.status_code for answer in answers] == [200] * 4 + [503] * 21
    assert shop.get("/pricing/status").json()["engines"]["GET /x"]["demand"] == 18  # of six
    clock.now += 2
    assert shop.get("/x", headers=paid[-1]).status_code == 200
    assert shop.earned() == Decimal("0.06")
