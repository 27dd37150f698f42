"""Prices by demand."""

from collections.abc import Iterator

from ...errors import ConfigError, under
from ...flow import Flow
from ...values.bare_numbers import money_in_doubt, multipliers_in_doubt, seconds_in_doubt
from ...values.durations import SecondsLike
from ...values.money import parse_whole, trimmed
from ..base import Bounds, Price, parse_name
from ..context import NO_ENGINES, EngineMap, PriceContext
from ..demand.base import clean
from ..demand.capacity import Capacity, CapacityLike, MaxLike, parse_capacity
from ..demand.engine import DEFAULT_CURVE, DEFAULT_TIERS, Curve, TiersLike, parse_curve
from ..demand.registry import Engine, Engines, EngineSpec, Reading, Tuning
from ..demand.sharing import catch_up, is_stale
from ..fixed import Fixed
from ..offer import Offer, Room, distinct_rooms
from ..spelling import PriceLike, price_at, spelled_by_arguments, taking_printed_names


class Surge(Price):
    def __init__(
        self, base: Price, tuning: Tuning, name: str | None, per_client: int | None
    ) -> None:
        self.base, self.tuning, self.name, self.per_client = base, tuning, name, per_client

    def engine_in(self, engines: Engines, default_name: str) -> Engine:
        spec = EngineSpec(
            self.name, self.tuning, self.per_client, self.base.bounds().least, self.base.amount_at
        )
        return engines.get_or_add(spec, default_name)

    def name_in_a_request(self, default_name: str) -> str:
        """Workers meet the prices that requests make in any order, and must agree on a capacity's engine."""
        if isinstance(self.tuning, Capacity):
            return f"{default_name} ({self.tuning.text})"
        return default_name

    def resolve(self, context: PriceContext) -> Flow[Offer]:
        if type(self.base) is Fixed:  # the usual base; a flow for it shows in the benchmark
            offer = self.base.offer
        else:
            offer = yield from self.base.resolve(context)
        engine = context.route.engines.get(self)
        if engine is None:  # a function returned this price
            name = self.name_in_a_request(context.route.name)
            engine = self.engine_in(context.shared.engines, name)
        if context.replay:
            multiplier, why = context.replay.multiplier(engine), ""
        else:
            if is_stale(engine):
                yield from catch_up(context.shared.engines, engine)
            control = engine.control
            multiplier, why = control.multiplier(), f" {control.explain()}"
            cap = engine.per_client if self.per_client is None else self.per_client
            reading = Reading(engine, multiplier, offer.amount, self.base.amount_at, cap)
            context.readings += (reading,)
        factor, tuning = clean(multiplier), engine.tuning
        if type(tuning) is Capacity:
            own = self.tuning if isinstance(self.tuning, Capacity) else tuning
            ceiling = own.ceiling(offer.amount)
            factor = min(factor, trimmed(ceiling))
            room = Room(engine.name, tuning.rate, float(factor), float(ceiling))
            offer = offer._replace(rooms=distinct_rooms((*offer.rooms, room)))
        return offer.scaled(factor, f"surge x{factor}{why}", engine.name)

    def parts(self) -> list[Price]:
        return [self.base]

    def bounds(self, engines: EngineMap = NO_ENGINES) -> Bounds:
        least, most = self.base.bounds(engines)
        tuning = self.tuning_in(engines)
        return Bounds(tuning.cheapest(least), most and tuning.dearest(most))

    def tuning_in(self, engines: EngineMap) -> Tuning:
        is_own = isinstance(self.tuning, Capacity)
        return self.tuning if is_own or self not in engines else engines[self].tuning

    def describe(self, engines: EngineMap = NO_ENGINES) -> str:
        return f"surge on {self.base.describe()}, {self.tuning_in(engines).describe()}"

    def warnings(self) -> Iterator[str]:
        if isinstance(self.tuning, Curve) and self.tuning.alpha == 0:
            yield "with alpha 0 the surge price never moves; raise alpha"


@spelled_by_arguments
@taking_printed_names
def surge(
    base: PriceLike = "$0.001",
    *,
    capacity: CapacityLike | None = None,
    max: MaxLike | None = None,
    window: SecondsLike = 60,
    bucket: SecondsLike = 1,
    alpha: float = 0.3,
    tiers: TiersLike = DEFAULT_TIERS,
    name: str | None = None,
    per_client: int | None = None,
) -> Price:
    """A price times a multiplier that rises and falls with demand.

    With `capacity` and `max`, it finds the price at which buyers ask for no more than can be served,
    and turns away those for whom there is no room. Otherwise it follows a curve, which `window`,
    `bucket`, `alpha`, `tiers` and `per_client` are for.

    Args:
        base: The price to multiply, of any kind.
        capacity: How many requests all workers together can serve, such as `"50/s"`, `"30/min"` or
            `"100/h"`.
        max: The most that `base` may rise to under a capacity: dollars, or a factor such as `"100x"`.
            It must be a factor unless `base` is a fixed amount.
        window: Demand is the number of requests in the last so many seconds.
        bucket: The seconds for which requests are counted together, and so expire together.
        alpha: How fast the price follows the curve, from 0 (never) to 1 (at once). It is the share
            of any gap that is closed in a second.
        tiers: The curve, as `(demand, multiplier)` points. It is linear between them, and flat
            beyond the first and the last.
        name: Routes that give the same name share their demand. By default, each has its own.
        per_client: The most that one client's unpaid requests add to the demand in a window. By
            default it is the setting `per_client`.
    """
    with under("per_client"):
        cap = None if per_client is None else parse_whole(per_client, "per_client", 0, 10**9)
    inner, curve = price_at("base", base), parse_curve(window, bucket, alpha, tiers)
    if capacity is not None:
        with under("capacity"):
            if curve != DEFAULT_CURVE or cap is not None:
                raise ConfigError(
                    "a capacity needs no curve; remove window, bucket, alpha, tiers and per_client"
                )
        amount = inner.offer.amount if isinstance(inner, Fixed) else None
        held = Surge(inner, parse_capacity(capacity, max, amount), parse_name(name), None)
        return held.doubting(money_in_doubt("max", max))
    with under("max"):
        if max is not None:
            raise ConfigError("max is for a capacity; add capacity, or end the curve's tiers there")
    return Surge(inner, curve, parse_name(name), cap).doubting(
        seconds_in_doubt("window", window),
        seconds_in_doubt("bucket", bucket),
        multipliers_in_doubt(curve.multipliers),
    )
