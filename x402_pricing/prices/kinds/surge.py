"""Prices by demand."""

from collections.abc import Iterator

from ...errors import under
from ...flow import Flow
from ...values.bare_numbers import multipliers_in_doubt, seconds_in_doubt
from ...values.durations import SecondsLike
from ...values.money import parse_whole
from ..base import Bounds, Price, parse_name
from ..context import NO_ENGINES, EngineMap, PriceContext
from ..demand.base import clean
from ..demand.engine import DEFAULT_TIERS, TiersLike, parse_curve
from ..demand.registry import Engine, Engines, EngineSpec, Reading, Tuning
from ..demand.sharing import catch_up, is_stale
from ..fixed import Fixed
from ..offer import Offer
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

    def resolve(self, context: PriceContext) -> Flow[Offer]:
        if type(self.base) is Fixed:  # the usual base; a flow for it shows in the benchmark
            offer = self.base.offer
        else:
            offer = yield from self.base.resolve(context)
        engine = context.route.engines.get(self)
        if engine is None:  # a function returned this price
            engine = self.engine_in(context.shared.engines, context.route.name)
        if context.replay:
            factor = clean(context.replay.multiplier(engine))
            return offer.scaled(factor, f"surge x{factor}", engine.name)
        if is_stale(engine):
            yield from catch_up(context.shared.engines, engine)
        control = engine.control
        multiplier = control.multiplier()
        cap = engine.per_client if self.per_client is None else self.per_client
        context.readings += (Reading(engine, multiplier, offer.amount, self.base.amount_at, cap),)
        factor = clean(multiplier)
        return offer.scaled(factor, f"surge x{factor} {control.explain()}", engine.name)

    def parts(self) -> list[Price]:
        return [self.base]

    def bounds(self, engines: EngineMap = NO_ENGINES) -> Bounds:
        least, most = self.base.bounds(engines)
        tuning = self.tuning_in(engines)
        return Bounds(tuning.cheapest(least), most and tuning.dearest(most))

    def tuning_in(self, engines: EngineMap) -> Tuning:
        return engines[self].tuning if self in engines else self.tuning

    def describe(self, engines: EngineMap = NO_ENGINES) -> str:
        return f"surge on {self.base.describe()}, {self.tuning_in(engines).describe()}"

    def warnings(self) -> Iterator[str]:
        if self.tuning.alpha == 0:
            yield "with alpha 0 the surge price never moves; raise alpha"


@spelled_by_arguments
@taking_printed_names
def surge(
    base: PriceLike = "$0.001",
    *,
    window: SecondsLike = 60,
    bucket: SecondsLike = 1,
    alpha: float = 0.3,
    tiers: TiersLike = DEFAULT_TIERS,
    name: str | None = None,
    per_client: int | None = None,
) -> Price:
    """A price times a multiplier that rises and falls with demand.

    Args:
        base: The price to multiply, of any kind.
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
    price = Surge(
        price_at("base", base), parse_curve(window, bucket, alpha, tiers), parse_name(name), cap
    )
    return price.doubting(
        seconds_in_doubt("window", window),
        seconds_in_doubt("bucket", bucket),
        multipliers_in_doubt(price.tuning.multipliers),
    )
