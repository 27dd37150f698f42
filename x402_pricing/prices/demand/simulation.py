"""The real surge engines under made-up traffic, on a clock of their own."""

import math
import random
from collections.abc import Callable
from decimal import Decimal
from typing import Any

from ...errors import ConfigError, excerpt, under
from ...values.money import (
    ZERO,
    Money,
    exact,
    format_money,
    parse_money,
    parse_whole,
    to_number,
)
from .base import clean, in_units
from .capacity import Capacity, parse_capacity
from .engine import DEFAULT_TIERS, SurgeEngine, TiersLike
from .load import Load

MAX_SECONDS = 3600
_STEPS = 10  # over which a second's buyers are spread, on their way to a capacity
# When each peak of a long event comes, how long it lasts (both as shares of the event), and its requests a second.
_PEAKS = (
    (0.12, 0.04, 30),
    (0.35, 0.015, 85),
    (0.52, 0.06, 45),
    (0.74, 0.012, 120),
    (0.88, 0.03, 160),
)

# Requests a second, at a second of a run of so many seconds.
PATTERNS: dict[str, Callable[[float, int], float]] = {
    "organic": lambda second, _: 4 + 1.5 * math.sin(second * math.tau / 60),
    "spike": lambda second, _: 27 if second % 15 < 3 else 0.2,
    "flood": lambda second, _: 105,
    "decay": lambda second, _: 150 * math.exp(-second / 8),
    "event": lambda second, length: (
        3
        + sum(top * math.exp(-(((second / length - at) / width) ** 2)) for at, width, top in _PEAKS)
    ),
}


class _Backend:
    """It serves what fits its capacity, whichever price stands before it. The rest is not charged."""

    def __init__(self, capacity: Capacity, base: Decimal) -> None:
        self._rate, self._base, self._ceiling = capacity.rate, base, capacity.ceiling(base)
        self._load, self._earned = Load(), ZERO

    def price_that_holds(self, now: float) -> Decimal:
        multiplier = clean(self._load.advanced(self._rate, now).multiplier)
        return in_units(self._base * min(multiplier, self._ceiling))

    def sell(self, now: float, buyers: int, price: Decimal) -> None:
        rate, ceiling, before = self._rate, float(self._ceiling), self._load.served
        load = self._load.advanced(rate, now)
        for _ in range(buyers):
            load = load.counting(rate, ceiling)
            load = load.turning_away() if load.wait(rate) else load.serving()
        self._load, self._earned = load, self._earned + (load.served - before) * price

    def totals(self) -> dict[str, object]:
        load = self._load
        return {"served": load.served, "turnedAway": load.turned_away, "earned": self._earned}


class _Comparison:
    """The same buyers at three prices: the one that holds a capacity, the curve's and a flat one."""

    def __init__(self, capacity: Capacity, base: Decimal, elasticity: float, seed: int) -> None:
        self._base, self._elasticity, self._chance = base, elasticity, random.Random(seed)
        self._backends = {name: _Backend(capacity, base) for name in ("capacity", "curve", "flat")}

    def run(self, second: int, interested: int, on_the_curve: Decimal) -> dict[str, object]:
        """Gives each one's last price in that second, and its totals so far."""
        for step in range(_STEPS):
            now = second + step / _STEPS
            come = interested * (step + 1) // _STEPS - interested * step // _STEPS
            held = self._backends["capacity"].price_that_holds(now)
            prices = {"capacity": held, "curve": on_the_curve, "flat": self._base}
            luck = self._chance.random()
            for name, price in prices.items():
                buyers = math.floor(come * _willing(price, self._base, self._elasticity) + luck)
                self._backends[name].sell(now, buyers, price)
        return {
            name: {"price": prices[name]} | each.totals() for name, each in self._backends.items()
        }


def _willing(price: Decimal, base: Decimal, elasticity: float) -> float:
    """The share of the buyers."""
    return min(1.0, math.pow(price / base, -elasticity))


@exact
def simulate(
    pattern: str = "spike",
    seconds: int | None = None,
    base: Money = "$0.001",
    window: float = 60,
    bucket: float = 1,
    alpha: float = 0.3,
    tiers: TiersLike = DEFAULT_TIERS,
    elasticity: float = 0,
    seed: int = 1,
    capacity: str | None = None,
    most: Money = "100x",
) -> dict[str, Any]:
    """One row a second. With `elasticity` e, a price of m times the base keeps m ** -e of the buyers.

    With a `capacity`, each row also has the three prices `compared`.
    """
    if pattern not in PATTERNS:
        raise ConfigError(f"{excerpt(pattern)} is not a pattern; use one of {', '.join(PATTERNS)}")
    length = parse_whole(seconds or (900 if pattern == "event" else 180), "seconds", 1, MAX_SECONDS)
    with under("base"):
        if not (flat := parse_money(base)):
            raise ConfigError("give a base above zero")
    sensitivity = to_number(elasticity)
    if sensitivity is None or not 0 <= sensitivity <= 5:
        raise ConfigError("give an elasticity from 0 to 5")
    held = None if capacity is None else parse_capacity(capacity, most, flat)
    comparison = held and _Comparison(held, flat, float(sensitivity), seed)
    now, chance = 0, random.Random(seed)
    engine = SurgeEngine(flat, window, bucket, alpha, tiers, clock=lambda: now)
    rows, revenue, flat_revenue = [], ZERO, ZERO
    for now in range(length):
        rate = PATTERNS[pattern](now + 0.5, length)
        interested = max(0, math.floor(chance.gauss(rate, math.sqrt(rate) / 2) + chance.random()))
        price = in_units(engine.price())
        willing = _willing(price, flat, float(sensitivity))
        requests = math.floor(interested * willing + chance.random())
        engine.record(requests)
        revenue, flat_revenue = revenue + requests * price, flat_revenue + interested * flat
        row = {
            "second": now,
            "requests": requests,
            "demand": engine.demand(),
            "tier": engine.tier()["name"],
            "raw": engine.raw_price(),
            "price": price,
            "revenue": revenue,
            "flatRevenue": flat_revenue,
        }
        if comparison:
            row["compared"] = comparison.run(now, interested, price)
        rows.append(row)
    config = engine.status()["config"]
    run = {"rows": rows, "config": config, "yaml": _as_yaml(config)}
    if held:
        run["capacityYaml"] = (
            f'price:\n  surge:\n    base: "{format_money(flat)}"\n'
            f'    capacity: {held.text}\n    max: "{held.most_text}"\n'
        )
    return run


def _as_yaml(config: dict[str, Any]) -> str:
    tiers = "".join(
        f"      - [{tier['threshold']}, {tier['multiplier']}]\n" for tier in config["tiers"]
    )
    return (
        f'price:\n  surge:\n    base: "{format_money(config["basePrice"])}"\n    window: {config["windowSize"]}\n'
        f"    bucket: {config['bucketSize']}\n    alpha: {config['smoothingAlpha']}\n    tiers:\n{tiers}"
    )
