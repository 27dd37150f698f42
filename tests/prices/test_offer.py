from decimal import Decimal

from x402_pricing.prices.offer import Offer

# A field that is added to Offer gets a value of its own here, so losing it fails these tests.
FULL = Offer(*(f"some {name}" for name in Offer.__match_args__))._replace(
    amount=Decimal("0.01"), steps=("base",), engines=("inner",)
)


def test_one_more_step_keeps_every_other_field():
    assert FULL.after("rule 1") == FULL._replace(steps=("rule 1", "base"))


def test_surge_keeps_every_field_that_it_does_not_scale():
    flat = FULL._replace(meter=None, tariff=None)

    assert flat.scaled(Decimal(3), "surge", "outer") == flat._replace(
        amount=Decimal("0.03"), steps=("base", "surge, so $0.03"), engines=("inner", "outer")
    )
