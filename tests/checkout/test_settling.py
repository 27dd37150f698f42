"""What the buyer, the ledger and the log get for each kind of answer to a settlement."""

from decimal import Decimal

import pytest
from x402.http import FacilitatorConfig, HTTPFacilitatorClient, HTTPFacilitatorClientSync

from x402_pricing import metered
from x402_pricing.protocol.facilitator import lockout

from ..support.commands import cli
from ..support.facilitator import TRANSACTION, refusal
from ..support.servers import eventually
from ..support.shops import Answer, decoded, reason

ROUTES = {"GET /x": "$0.01", "GET /stream": metered("$1")}
NO_BILLING = 402, {"errorType": "payment_method_required", "errorMessage": "A card is needed."}
REVERTED = refusal("settle_exact_failed_onchain", TRANSACTION, 400)


def handler(call):
    if call.payment:
        call.payment.charge("$0.01")
    return Answer(iter([b"data: 1\n\n"]), media_type="text/event-stream")


def invalid(why, status=200):
    return status, {"isValid": False, "invalidReason": why}


@pytest.fixture
def shop(sell, facilitator, monkeypatch):
    monkeypatch.setenv("X402_FACILITATOR_URL", facilitator.url)
    return sell(ROUTES, handler)


@pytest.mark.tools_too
def test_a_failure_after_the_transfer_went_out_is_never_a_402(shop):
    for why in ("invalid_exact_evm_failed_to_get_receipt", "a_new_reason", "transaction_failed"):
        shop.facilitator.faults["settle"].append(refusal(why))
        response = shop.buy()
        assert (response.status_code, "nothing was charged" in response.text) == (504, False)
    assert shop.states == ["unknown"] * 3


@pytest.mark.tools_too
def test_a_reverted_transfer_is_refused_and_never_sent_again(shop):
    shop.facilitator.faults["settle"].append(REVERTED)
    assert shop.buy().status_code == 402
    assert cli("payments", "reconcile", "--older-than", 0).code == 0
    assert (shop.states, shop.spent, shop.facilitator.calls["settle"]) == (["refused"], 0, 1)


@pytest.mark.tools_too
def test_a_transfer_that_reverted_because_another_got_there_first_is_unknown(shop):
    shop.facilitator.faults["settle"].append(REVERTED)
    shop.facilitator.faults["verify"] += [None, invalid("invalid_exact_evm_nonce_already_used")]
    assert (shop.buy().status_code, shop.states) == (504, ["unknown"])


@pytest.mark.parametrize(
    ("fault", "fix"),
    [(NO_BILLING, "add a payment method"), ((401, b"Unauthorized"), "credentials")],
)
@pytest.mark.tools_too
def test_a_refused_account_stops_most_requests_before_their_handler(
    shop, caplog, monkeypatch, fault, fix
):
    monkeypatch.setattr(lockout, "_FIRST_PAUSE", 600)
    shop.facilitator.faults["settle"].append(fault)
    paid = shop.sign()
    responses = [shop.get("/x", headers=paid), *(shop.buy() for _ in range(6))]
    assert {(r.status_code, "retry-after" in r.headers) for r in responses} == {(503, True)}
    assert (shop.states, len(shop.calls), fix in caplog.text) == (["released"], 1, True)
    assert (shop.get("/x").status_code, shop.get("/free").status_code) == (402, 200)
    shop.pricing._shop.services.facilitator.lockout._until = 0
    assert [shop.get("/x", headers=paid).status_code, shop.buy().status_code] == [200, 200]


@pytest.mark.tools_too
def test_a_refusal_that_a_buyer_can_bring_about_closes_nothing(shop):
    shop.facilitator.faults["verify"].append((403, b"blocked by a firewall"))
    shop.facilitator.faults["settle"].append((400, {"errorType": "invalid_request"}))
    assert [shop.buy().status_code for _ in range(3)] == [503, 503, 200]


@pytest.mark.tools_too
def test_a_pending_settlement_is_asked_after_whatever_its_status(shop):
    shop.facilitator.faults["settle"].append(refusal("settlement_pending", TRANSACTION, 202))
    assert (shop.buy().status_code, shop.states) == (200, ["settled"])


@pytest.mark.tools_too
def test_a_bare_success_gets_a_receipt_that_clients_can_read(shop):
    shop.facilitator.faults["settle"].append((200, {"success": True, "extensions": {"a": 1}}))
    assert decoded(shop.buy().headers["payment-response"]) == {
        "success": True,
        "payer": shop.buyer.address,
        "transaction": "",
        "network": "eip155:84532",
        "amount": "10000",
        "extensions": {"a": 1},
    }


NO_GAS = refusal("transaction_failed")[1] | {"errorMessage": "insufficient funds for gas * price"}


@pytest.mark.parametrize(
    ("fault", "second_opinion", "statuses"),
    [
        ((200, NO_GAS), [], (503, 200)),
        (refusal("invalid_exact_evm_failed_to_execute_transfer"), [], (504, 200)),
        (refusal("permit2_deadline_expired"), [], (402, 200)),
        (REVERTED, [None], (402, 200)),
        (REVERTED, ["drop"], (402, 200)),
        (REVERTED, [invalid("insufficient_funds")], (402, 429)),
        (refusal("insufficient_funds"), [], (402, 429)),
    ],
)
def test_only_a_wallets_own_faults_count_against_it(sell_on, fault, second_opinion, statuses):
    shop = sell_on("asgi", ROUTES)
    for _ in range(5):
        shop.facilitator.faults["settle"].append(fault)
        shop.facilitator.faults["verify"] += [None, *second_opinion]
        assert shop.buy().status_code == statuses[0]
    assert shop.buy().status_code == statuses[1]


@pytest.mark.parametrize("fault", [NO_BILLING, (429, {}), REVERTED])
def test_a_delivered_stream_is_charged_once_the_sellers_trouble_is_over(shop, fault):
    shop.facilitator.faults["settle"].append(fault)
    assert shop.buy("/stream").status_code == 200
    eventually(lambda: shop.states == ["unknown"])
    cli("payments", "reconcile")
    assert (shop.states, shop.spent) == (["settled"], Decimal("0.01"))


def test_an_amount_under_the_minimum_names_the_setting(shop, caplog):
    shop.facilitator.faults["verify"].append(invalid("amount_too_low", 400))
    assert (shop.buy().status_code, caplog.text.count("min_charge")) == (503, 1)
    shop.facilitator.faults["settle"].append(refusal("amount_too_low", status=400))
    shop.buy("/stream")
    eventually(lambda: shop.ledger[0]["attention"])
    assert (shop.ledger[0]["shortfall"], caplog.text.count("min_charge")) == ("0.01", 2)


@pytest.mark.tools_too
def test_an_error_is_logged_with_its_type_and_a_cleaned_message(shop, caplog):
    message = f"'paymentPayload' is\n\x1b[31minvalid: {TRANSACTION}"
    shop.facilitator.faults["verify"].append(
        (400, {"errorType": "invalid_request", "errorMessage": message})
    )
    shop.buy()
    assert "invalid_request (HTTP 400): 'paymentPayload' is [31minvalid: ...\n" in caplog.text


@pytest.mark.parametrize("kind", [HTTPFacilitatorClient, HTTPFacilitatorClientSync])
def test_the_sdks_own_clients_are_read_alike(sell, facilitator, kind):
    shop = sell(ROUTES, facilitator=kind(FacilitatorConfig(facilitator.url)))
    facilitator.faults["verify"].append(invalid("insufficient_funds", 400))
    assert reason(shop.buy()) == "insufficient_funds"
    facilitator.faults["settle"] += [REVERTED, refusal("settlement_pending", TRANSACTION, 202)]
    facilitator.faults["settle"] += [None, NO_BILLING]
    assert [shop.buy().status_code for _ in range(3)] == [402, 200, 503]
