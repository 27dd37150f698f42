"""Surge on a curve: demand in a sliding window, a curve from demand to a multiplier, and a moving average."""

import math
import threading
import time
from bisect import bisect_right
from collections import OrderedDict
from collections.abc import Callable, Iterable, Mapping, Sequence
from decimal import Decimal
from typing import Annotated, Any, NamedTuple, TypeAlias

from ...errors import ConfigError, excerpt, under
from ...values.durations import SecondsLike, parse_seconds
from ...values.money import EXACT, Money, parse_money, to_number
from .base import Control, clean, formatted, status_of

TiersLike: TypeAlias = Annotated[Iterable[Sequence[float] | Mapping[str, Any]], "SurgeTiers"]
DEFAULT_TIERS = ((0, 1), (50, 1.5), (200, 2.5), (1000, 5), (5000, 10))
_TIER_NAMES = ("Base", "Normal", "Elevated", "High", "Surge")
MAX_BUCKETS = 3600
MAX_CLIENTS = 10_000
_FRESH_FOR = 0.9  # seconds


class Curve(NamedTuple):
    window: float
    bucket: float
    alpha: float
    thresholds: tuple[float, ...]
    multipliers: tuple[float, ...]
    names: tuple[str, ...]

    @property
    def buckets(self) -> int:
        return math.ceil(round(self.window / self.bucket, 6))

    @property
    def lifetime(self) -> float:
        """The most seconds for which a request counts."""
        return self.buckets * self.bucket

    @property
    def range(self) -> tuple[float, float]:
        """The lowest multiplier and the highest."""
        return min(self.multipliers), max(self.multipliers)

    def cheapest(self, base: Decimal) -> Decimal:
        return EXACT.multiply(base, clean(self.range[0]))

    def dearest(self, base: Decimal) -> Decimal:
        return EXACT.multiply(base, clean(self.range[1]))

    def describe(self) -> str:
        return f"up to x{self.range[1]:g}"

    def for_buyers(self) -> str:
        least, most = self.range
        if least == 1:
            return f"and up to {most:g} times that when demand is high"
        return f"times {least:g} to {most:g} as demand rises"

    def multiplier(self, demand: int) -> float:
        above = bisect_right(self.thresholds, demand)
        if above == 0:
            return self.multipliers[0]
        if above == len(self.thresholds):
            return self.multipliers[-1]
        low, start = self.thresholds[above - 1], self.multipliers[above - 1]
        return start + (self.multipliers[above] - start) * (demand - low) / (
            self.thresholds[above] - low
        )


def parse_curve(window: object, bucket: object, alpha: object, tiers: object) -> Curve:
    with under("window"):
        window_seconds = parse_seconds(window, "window")
    with under("bucket"):
        bucket_seconds = parse_seconds(bucket, "bucket")
        if not 1 <= window_seconds / bucket_seconds <= MAX_BUCKETS:
            raise ConfigError(
                f"a window holds from 1 to {MAX_BUCKETS} buckets, and both are in seconds; change window or bucket"
            )
    with under("alpha"):
        weight = to_number(alpha)
        if weight is None or not 0 <= weight <= 1:
            raise ConfigError(
                f"alpha is {excerpt(alpha)}; write a number from 0 (never moves) to 1 (no smoothing)"
            )
    with under("tiers"):
        points = sorted(map(_parse_tier, tiers)) if isinstance(tiers, Iterable) else []
        if not points or len({point[0] for point in points}) != len(points):
            raise ConfigError(
                "tiers need at least one (threshold, multiplier) pair, and no threshold twice"
            )
    thresholds, multipliers, given = zip(*points, strict=True)
    usual = (*_TIER_NAMES, *(f"Tier {level}" for level in range(len(_TIER_NAMES), len(points))))
    names = tuple(name or usual[level] for level, name in enumerate(given))
    return Curve(window_seconds, bucket_seconds, float(weight), thresholds, multipliers, names)


def _parse_tier(tier: object) -> tuple[float, float, str]:
    pair: object = tier
    name = ""
    if isinstance(tier, Mapping):
        fields = {str(key).strip().lower(): value for key, value in tier.items()}
        name = str(fields.pop("name", ""))
        pair = (fields.get("threshold"), fields.get("multiplier")) if len(fields) == 2 else ()
    if isinstance(pair, list | tuple) and len(pair) == 2:
        threshold, multiplier = map(to_number, pair)
        if (
            threshold is not None
            and multiplier
            and 0 <= threshold <= 10**12
            and 1e-6 <= float(multiplier) <= 1e6
        ):
            return float(threshold), float(multiplier), name
    raise ConfigError(
        f"{excerpt(tier)} is not a tier; write [threshold, multiplier], the multiplier above zero"
    )


DEFAULT_CURVE = parse_curve(60, 1, 0.3, DEFAULT_TIERS)


class Demand(Control):
    """Its lock guards a few sums and is never held across I/O."""

    def __init__(self, curve: Curve, clock: Callable[[], float], origin: float = 0) -> None:
        self.curve, self._clock, self._origin = curve, clock, origin
        self._lock = threading.Lock()
        self._size = curve.buckets
        self._own: dict[int, int] = {}  # by bucket, oldest first
        self._unshared: dict[int, int] = {}
        self._others: dict[int, int] = {}
        self.seen = 0  # the demand when last looked at
        self._now = clock()
        self._bucket, self._bucket_ends = self._bucket_at(self._now), self._now
        self._average: float | None = None
        self._moved_at = self._now
        self._clients: OrderedDict[str, tuple[int, int]] = OrderedDict()
        self.expired_buckets: list[str] = []  # to be dropped from the store
        self.read_at = 0.0  # when the last reading of the other workers' demand began

    def is_stale(self, wall_time: float) -> bool:
        return not 0 <= wall_time - self.read_at < _FRESH_FOR

    def explain(self) -> str:
        return f"at demand {self.seen}"

    def _bucket_at(self, now: float) -> int:
        return math.floor((now - self._origin) / self.curve.bucket + 1e-6)

    def _advance(self) -> None:
        now = self._clock()
        if self._now <= now < self._bucket_ends:
            self._now = now
            return
        bucket = self._bucket_at(now)
        # Nearly its end; the last thousandth is worked out in full.
        self._bucket_ends = self._origin + (bucket + 0.999) * self.curve.bucket
        # The clock stepped back: carry the past along, so that it ages as usual.
        if now < self._now:
            self._moved_at -= self._now - now
        if bucket != self._bucket:
            shift, oldest = min(0, bucket - self._bucket), bucket - self._size
            self._own, self._unshared, self._others = (
                {index + shift: count for index, count in counts.items() if index + shift > oldest}
                for counts in (self._own, self._unshared, self._others)
            )
            if shift:
                self._clients.clear()
            self.seen = sum(self._own.values()) + sum(self._others.values())
        self._now, self._bucket = now, bucket

    def record(self, count: int = 1, client: str | None = None, cap: int = 0) -> None:
        with self._lock:
            self._advance()
            bucket = self._bucket
            if client is not None:
                counted, last = self._clients.get(client, (0, bucket))
                counted = 0 if bucket - last >= self._size else counted
                if counted >= cap:
                    return
                self._clients[client] = counted + 1, bucket
                if len(self._clients) > MAX_CLIENTS:
                    self._clients.popitem(last=False)
            self._own[bucket] = self._own.get(bucket, 0) + count
            self._unshared[bucket] = self._unshared.get(bucket, 0) + count
            self.seen += count

    def total(self) -> int:
        with self._lock:
            self._advance()
            return self.seen

    def multiplier(self) -> float:
        """Where the moving average has got to by now. It goes on from there only after `move_to`."""
        with self._lock:
            self._advance()
            average = raw = self.curve.multiplier(self.seen)
            if self._average is not None:
                weight = 1 - (1 - self.curve.alpha) ** abs(self._now - self._moved_at)
                average = self._average + (raw - self._average) * weight
            return average

    def move_to(self, multiplier: float) -> None:
        with self._lock:
            self._average, self._moved_at = multiplier, self._now

    def leave_to_parent(self) -> None:
        """After a fork: those counts are the parent's to share."""
        self._lock, self._unshared = threading.Lock(), {}

    def take_unshared(self) -> dict[int, int]:
        with self._lock:
            taken, self._unshared = self._unshared, {}
            return taken

    def learn(self, shared: Mapping[int, int]) -> list[int]:
        """Take in every worker's counts, ours among them. Returns the buckets that have expired."""
        with self._lock:
            self._advance()
            # Two ahead, for a peer's fast clock.
            live = range(self._bucket - self._size + 1, self._bucket + 3)
            self._others = {
                index: max(0, count - self._own.get(index, 0) + self._unshared.get(index, 0))
                for index, count in shared.items()
                if index in live
            }
            self.seen = sum(self._own.values()) + sum(self._others.values())
            return [index for index in shared if not live.start <= index < live.stop + self._size]

    def state(self, base: Decimal) -> "State":
        """Looking does not move the average."""
        return State(self.curve, base, self.total(), clean(self.multiplier()))


class State(NamedTuple):
    curve: Curve
    base: Decimal
    demand: int
    multiplier: Decimal  # smoothed

    @property
    def is_at_rest(self) -> bool:
        return not self.demand and self.multiplier == clean(self.curve.multiplier(0))

    def tier(self) -> dict[str, Any]:
        demand, curve = self.demand, self.curve
        level = max(0, bisect_right(curve.thresholds, demand) - 1)
        return {
            "level": level,
            "name": curve.names[level],
            "threshold": _tidy(curve.thresholds[level]),
            "multiplier": curve.multiplier(demand),
            "demand": demand,
        }

    def prices(self) -> dict[str, object]:
        """The demand, and what a buyer would be quoted."""
        raw = EXACT.multiply(self.base, clean(self.curve.multiplier(self.demand)))
        smoothed = EXACT.multiply(self.base, self.multiplier)
        return {
            "demand": self.demand,
            "rawPrice": raw,
            "smoothedPrice": smoothed,
            "formattedPrice": formatted(smoothed),
        }

    def config(self) -> dict[str, object]:
        curve = self.curve
        tiers = zip(curve.thresholds, curve.multipliers, strict=True)
        return {
            "basePrice": self.base,
            "windowSize": _tidy(curve.window),
            "bucketSize": _tidy(curve.bucket),
            "smoothingAlpha": curve.alpha,
            "tiers": [{"threshold": _tidy(at), "multiplier": _tidy(times)} for at, times in tiers],
        }

    @property
    def slow_key(self) -> object:
        return self.curve, self.base, self.demand

    def slow_parts(self) -> dict[str, object]:
        return {"tier": self.tier(), "config": self.config()}


def _tidy(number: float) -> float:
    return int(number) if number.is_integer() else number


class SurgeEngine:
    """A price that follows demand, for use on its own. On a route, use `surge`.

    Args:
        base: The dollars to multiply.
        window: Demand is the number of requests in the last so many seconds.
        bucket: The seconds for which requests are counted together, and so expire together.
        alpha: How fast the price follows the curve, from 0 (never) to 1 (at once). It is the share
            of any gap that is closed in a second.
        tiers: The curve, as `(demand, multiplier)` points. It is linear between them, and flat
            beyond the first and the last.
        clock: The function that tells it the time, in seconds.
    """

    def __init__(
        self,
        base: Money = "$0.001",
        window: SecondsLike = 60,
        bucket: SecondsLike = 1,
        alpha: float = 0.3,
        tiers: TiersLike = DEFAULT_TIERS,
        clock: Callable[[], float] = time.time,
    ) -> None:
        self._base = parse_money(base)
        self._curve = parse_curve(window, bucket, alpha, tiers)
        self._clock = clock
        self.reset()

    def reset(self) -> None:
        """Forget the demand and the moving average."""
        self._demand = Demand(self._curve, self._clock, origin=self._clock())

    def record(self, count: int = 1) -> None:
        """Add to the demand.

        Args:
            count: How many requests have arrived.
        """
        if not isinstance(count, int) or count < 0:
            raise ValueError(f"count is {excerpt(count)}; pass a whole number of requests")
        self._demand.record(count)

    def demand(self) -> int:
        """The requests recorded within the window."""
        return self._demand.total()

    def raw_price(self) -> Decimal:
        """The price on the curve, before smoothing."""
        return EXACT.multiply(self._base, clean(self._curve.multiplier(self.demand())))

    def price(self) -> Decimal:
        """Move the average up to now, and return it."""
        average = self._demand.multiplier()
        self._demand.move_to(average)
        return EXACT.multiply(self._base, clean(average))

    def formatted_price(self) -> str:
        """`price()` to six decimals, such as `"$0.001500"`."""
        return formatted(self.price())

    def tier(self) -> dict[str, Any]:
        """The tier that the demand is in: its `level`, `name`, `threshold`, `multiplier` and `demand`."""
        return self._demand.state(self._base).tier()

    def status(self) -> dict[str, Any]:
        """Everything at once, without moving the average."""
        return status_of(self._demand.state(self._base))
