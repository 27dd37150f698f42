"""A payment's steps lead to what was charged. `billing/test_against_a_model.py` checks that for any nesting."""

import json
import random
import re
from decimal import Decimal

import pytest

from x402_pricing import (
    Usage,
    each,
    graduated,
    metered,
    per_unit,
    percentage,
    surge,
    tab,
    tokens,
    volume,
)

from ..support.shops import Answer

TIERS = [(100, "$0.01"), (1000, "$0.005"), (None, "$0.001")]
CHAT = {"model": "gpt-4o", "messages": [{"role": "user", "content": "Hi"}], "max_tokens": 500}


def steps_of(entry):
    return [step.replace("\N{MULTIPLICATION SIGN}", "*") for step in entry["steps"]]


def last_amount(entry):
    return Decimal(re.findall(r"\$([\d.]*\d)", " ".join(entry["steps"]))[-1])


@pytest.mark.parametrize(
    ("price", "units", "last_steps"),
    [
        (metered("$0.10", unit="$0.003"), 7, ["used 7 * $0.003 = $0.021"]),
        (
            metered("$0.10", "$0.05", unit="$0.003"),
            7,
            ["used 7 * $0.003 = $0.021", "raised to the minimum of $0.05"],
        ),
        (metered("$0.10", unit="$0.003"), 70, ["cut to the ceiling of $0.10"]),
        (
            metered("$1", unit="$0.0000004"),
            4,
            ["used 4 * $0.0000004 = $0.0000016", "rounded to $0.000002"],
        ),
        (
            metered("$1", unit=volume(TIERS)),
            150,
            ["used 150 * $0.005 (the tier up to 1,000) = $0.75"],
        ),
        (metered("$1"), None, ["the handler named no charge, so the ceiling of $1.00"]),
        (
            surge(metered("$1", unit="$0.01"), tiers=[(0, 1.5)]),
            3,
            ["used 3 * $0.01 = $0.03", "surge x1.5, so $0.045"],
        ),
        (
            graduated(TIERS, "query.n"),
            1500,
            ["graduated: query.n is 1500, so 100 * $0.01 + 900 * $0.005 + 500 * $0.001 = $6.00"],
        ),
        (
            per_unit("$0.02", "query.n", per=1000),
            2001,
            ["per_unit: query.n is 2001, so 3 * $0.02 for each started 1,000 = $0.06"],
        ),
        (
            percentage("2.9%", "query.n", max="$2"),
            100,
            ["percentage: query.n is 100, so 100 * 2.9% = $2.90, cut to the maximum of $2.00"],
        ),
        ("$0.0000014", 1, ["$0.0000014", "rounded to $0.000001"]),
    ],
)
def test_steps_give_the_rate_the_tier_and_the_limit_that_bit(sell_on, price, units, last_steps):
    told = []
    shop = sell_on(
        "asgi",
        {"GET /x": price},
        lambda call: units and call.payment.charge(quantity=units),
        on_settled=lambda payment: told.append(list(payment.steps)),
    )
    assert shop.buy(f"/x?n={units}").status_code == 200
    [entry] = shop.ledger
    assert steps_of(entry)[-len(last_steps) :] == last_steps
    assert (last_amount(entry), told) == (Decimal(entry["charged"]), [entry["steps"]])


def test_a_models_usage_is_given_as_counts_times_rates(sell_on):
    usage = {
        "prompt_tokens": 20,
        "completion_tokens": 300,
        "prompt_tokens_details": {"cached_tokens": 8},
    }
    answer = Answer(
        json.dumps({"model": "gpt-4o", "usage": usage}).encode(), media_type="application/json"
    )
    shop = sell_on("asgi", {"POST /x": tokens(markup="20%")}, lambda call: answer)
    shop.buy("/x", "POST", json=CHAT)
    [entry] = shop.ledger
    assert steps_of(entry)[-2:] == [
        "used gpt-4o: 12 input * $2.50/M + 8 cache read * $1.25/M + 300 output * $10.00/M = $0.00304",
        "markup 20%, so $0.003648",
    ]
    [(_, stored)] = shop.pricing._shop.store.page("payments", None, False, 1)
    assert len(stored.encode()) < 1000


def test_whatever_a_handler_charges_its_steps_are_short_and_end_with_the_charge(sell_on):
    chance = random.Random(7)
    many_tiers = [(top, f"$0.000{top}") for top in range(11, 99, 4)] + [(None, "$0.0000001")]
    units = [graduated(many_tiers), volume(TIERS), percentage("0.37%", min="$0.01", max="$0.30")]
    routes = {"POST /each": each(volume(TIERS, "body.n"))}
    for number in range(12):
        most, least = chance.choice(["$0.0123456", "$0.50"]), chance.choice(["$0", "$0.004"])
        price = metered(most, least, unit=chance.choice(units), markup=chance.choice([0, "7%"]))
        routes[f"POST /{number}"] = chance.choice([price, surge(price, tiers=[(0, 1), (7, 2)])])

    def handler(call):
        for _ in range(chance.choice([0, 1, 2, 30])):
            usage = Usage(input_tokens=chance.randint(0, 900), output_tokens=chance.randint(0, 90))
            model = chance.choice(["gpt-4o", "gpt-4o-mini", "gpt-4.1", "o3"])
            amount, more = chance.choice(
                [
                    (usage, {"model": model}),
                    ("$0.0000007", {}),
                    (None, {"quantity": chance.randint(0, 60)}),
                ]
            )
            call.payment.charge(amount, **more)

    shop = sell_on("asgi", routes, handler, min_charge="$0.001")
    for _ in range(120):
        items = [{"n": chance.randint(1, 9)} for _ in range(chance.randint(1, 9))]
        assert (
            shop.buy(chance.choice(list(routes)).split()[1], "POST", json=items).status_code == 200
        )
    for entry in shop.ledger:
        assert last_amount(entry) == Decimal(entry["charged"]), entry["steps"]
        assert len("".join(entry["steps"])) < 600, entry["steps"]


def test_a_tabs_tier_is_given_as_it_was_captured(sell_on, clock):
    def handler(call):
        if len(shop.calls) == 2:  # meanwhile, another request begins a new period
            clock.now += 7200
            shop.buy("/x?n=1", headers=key.headers)

    price = tab(graduated([(10, "$0"), (None, "$0.01")], "query.n"), "1h", "$5")
    shop = sell_on("asgi", {"GET /x": price}, handler, clock=clock)
    key = shop.new_key()
    for units in (10, 4):
        clock.now += 1
        shop.get(f"/x?n={units}", headers=key.headers)
    entry = shop.ledger[1]
    assert (entry["quoted"], entry["charged"]) == ("0.04", "0")
    assert steps_of(entry)[-2:] == [
        "the period's total goes from 10 to 14, so 4 * $0.01 (the tier above 10) = $0.04",
        "as it ended, the period's total goes from 1 to 5, so 4 * $0.00 (the tier up to 10) = $0.00",
    ]
