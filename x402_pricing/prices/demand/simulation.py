"""The real surge engine under made-up traffic, on a clock of its own."""

import math
import random
from collections.abc import Callable
from typing import Any

from ...errors import ConfigError, excerpt, under
from ...values.money import (
    ZERO,
    Money,
    exact,
    format_money,
    from_units,
    parse_money,
    parse_whole,
    to_number,
    to_units,
)
from .engine import DEFAULT_TIERS, SurgeEngine, TiersLike

MAX_SECONDS = 3600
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
) -> dict[str, Any]:
    """One row a second. With `elasticity` e, a price of m times the base keeps m ** -e of the buyers."""
    if pattern not in PATTERNS:
        raise ConfigError(f"{excerpt(pattern)} is not a pattern; use one of {', '.join(PATTERNS)}")
    length = parse_whole(seconds or (900 if pattern == "event" else 180), "seconds", 1, MAX_SECONDS)
    with under("base"):
        if not (flat := parse_money(base)):
            raise ConfigError("give a base above zero")
    sensitivity = to_number(elasticity)
    if sensitivity is None or not 0 <= sensitivity <= 5:
        raise ConfigError("give an elasticity from 0 to 5")
    now, chance = 0, random.Random(seed)
    engine = SurgeEngine(flat, window, bucket, alpha, tiers, clock=lambda: now)
    rows, revenue, flat_revenue = [], ZERO, ZERO
    for now in range(length):
        rate = PATTERNS[pattern](now + 0.5, length)
        interested = max(0, math.floor(chance.gauss(rate, math.sqrt(rate) / 2) + chance.random()))
        price = from_units(to_units(engine.price(), 6), 6)
        willing = min(1.0, float(price / flat) ** -float(sensitivity))
        requests = math.floor(interested * willing + chance.random())
        engine.record(requests)
        revenue, flat_revenue = revenue + requests * price, flat_revenue + interested * flat
        row = {
            "second": now,
            "requests": requests,
            "demand": engine.demand(),
            "tier": engine.tier()["name"],
        }
        rows.append(
            row
            | {
                "raw": engine.raw_price(),
                "price": price,
                "revenue": revenue,
                "flatRevenue": flat_revenue,
            }
        )
    config = engine.status()["config"]
    return {"rows": rows, "config": config, "yaml": _as_yaml(config)}


def _as_yaml(config: dict[str, Any]) -> str:
    tiers = "".join(
        f"      - [{tier['threshold']}, {tier['multiplier']}]\n" for tier in config["tiers"]
    )
    return (
        f'price:\n  surge:\n    base: "{format_money(config["basePrice"])}"\n    window: {config["windowSize"]}\n'
        f"    bucket: {config['bucketSize']}\n    alpha: {config['smoothingAlpha']}\n    tiers:\n{tiers}"
    )
