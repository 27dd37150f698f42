"""The payment-identifier extension: one payer's id is charged once."""

from decimal import Decimal

import pytest
from x402.extensions.payment_identifier import (
    append_payment_identifier_to_extensions,
)

from x402_pricing import surge
from x402_pricing.testing import Buyer

from ..support.facilitator import refusal
from ..support.servers import at_once
from ..support.shops import Answer, declaring, edited, reason

ORDER = "order-0000000001"


def named(paid, identifier=ORDER):
    return edited(
        paid,
        lambda payload: append_payment_identifier_to_extensions(payload["extensions"], identifier),
    )


@pytest.mark.tools_too
def test_signing_again_is_not_charged_again(sell_anywhere):
    shop = sell_anywhere({"GET /x": declaring(price=surge("$0.01")), "GET /y": declaring()})
    challenge = shop.get("/x")
    paid = named(shop.buyer.sign(challenge))
    first = shop.get("/x", headers=paid)
    repeats = [
        shop.get("/x", headers=paid),
        shop.get("/x", headers=named(shop.buyer.sign(challenge))),
        shop.get("/x", headers=named(shop.sign())),
        shop.get("/y", headers=named(shop.sign("/y"))),
    ]
    assert {
        (each.status_code, each.json()["paymentId"], each.json()["state"]) for each in repeats
    } == {(409, first.headers["payment-id"], "settled")}
    assert (len(shop.calls), shop.spent, shop.states) == (1, Decimal("0.01"), ["settled"])


def test_of_many_signatures_at_once_one_is_charged(sell_on, store):
    shop = sell_on("asgi", {"GET /x": declaring()}, store=store)
    payments = [named(shop.sign()) for _ in range(8)]
    statuses = at_once(8, lambda number: shop.get("/x", headers=payments[number]).status_code)
    assert (sorted(statuses), shop.spent) == ([200] + [409] * 7, Decimal("0.01"))


def test_after_a_lost_settlement_the_repeat_learns_that_it_is_unknown(sell_on):
    shop = sell_on("flask", {"GET /x": declaring()})
    shop.facilitator.faults["settle"].append("do and drop")
    lost, repeat = (shop.get("/x", headers=named(shop.sign())) for _ in range(2))
    assert (lost.status_code, repeat.status_code, shop.spent) == (504, 409, Decimal("0.01"))
    assert (repeat.json()["paymentId"], repeat.json()["state"]) == (
        lost.json()["paymentId"],
        "unknown",
    )


def test_an_id_that_was_not_charged_may_be_used_again(sell_on, store):
    answers = iter([Answer(status=500), Answer(), Answer()])
    shop = sell_on("django", {"GET /x": declaring()}, lambda _: next(answers), store=store)
    shop.facilitator.faults["settle"].append(refusal("insufficient_funds"))
    statuses = [shop.get("/x", headers=named(shop.sign())).status_code for _ in range(4)]
    assert (statuses, shop.states) == ([500, 402, 200, 409], ["released", "refused", "settled"])


def test_an_id_is_its_payers_own(sell_on):
    shop = sell_on("asgi", {"GET /x": declaring()})
    assert shop.get("/x", headers=named(shop.sign())).status_code == 200
    other = named(Buyer(shop.facilitator.sandbox).sign(shop.get("/x")))
    as_the_first = edited(
        other,
        lambda payload: payload["payload"]["authorization"].update({"from": shop.buyer.address}),
    )
    assert "signature" in reason(shop.get("/x", headers=as_the_first))
    assert shop.get("/x", headers=other).status_code == 200


@pytest.mark.tools_too
def test_stock_clients_send_no_id_which_matters_only_where_it_is_required(sell):
    shop = sell({"GET /x": declaring(), "GET /strict": declaring(required=True)})
    assert [shop.buy().status_code for _ in range(2)] == [200, 200]
    missing = shop.buy("/strict")
    assert (missing.status_code, missing.json()["error"]) == (400, "payment_identifier_required")
    assert shop.get("/strict", headers=named(shop.sign("/strict"))).status_code == 200


@pytest.mark.parametrize("identifier", ["short", "x" * 129, f"{ORDER}\n", "é" * 16, 10**17])
def test_a_malformed_id_is_refused(sell_on, identifier):
    shop = sell_on("asgi", {"GET /x": declaring()})
    paid = edited(
        shop.sign(),
        lambda payload: payload["extensions"]["payment-identifier"]["info"].update(id=identifier),
    )
    response = shop.get("/x", headers=paid)
    assert (response.status_code, response.json()["error"]) == (400, "invalid_payment_identifier")


def test_an_extension_that_nothing_acts_on_gets_a_warning(pricing, caplog):
    signing_in = {"price": "$0.01", "extensions": {"sign-in-with-x": {"info": {}}}}
    pricing(routes={"GET /x": declaring(), "GET /y": signing_in})
    [warning] = caplog.messages
    assert warning.startswith("GET /y: it declares the extension 'sign-in-with-x', and nothing")
