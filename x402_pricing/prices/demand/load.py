"""The rule by which a price holds a capacity. It is arithmetic on one record, with no I/O and no clock.

A token bucket admits requests. Each tick, the multiplier moves by how far the requests that were
counted lie above or below a little under the capacity. It goes by the tick before last, so a copy
of the record gives the true multiplier until the next tick ends.
"""

import math
from typing import NamedTuple

TICK = 0.3  # seconds
_TARGET = 0.95  # of the capacity; with none to spare, chance alone would turn many away
_MOST_HEARD = 0.7  # seconds of capacity that one tick can count, so a burst moves the price little
_EFFORT = 6.0  # seconds of capacity, over or under the target, that move the price by a factor of e
_FEW = 5  # requests. A small capacity goes by numbers of them, since its seconds hold too few.
# Once the price has fallen so far (as a logarithm) the rush is over, and it falls so much faster.
_LULL, _LONGEST_LULL, _HASTE = 0.4, 0.5, 1.5
# Where nearly all buyers stop at one price, rising at full speed overshoots it again and again.
# So a fall with hardly a buyer makes the rule wary, and a rise is then up to so much slower.
_MOST_CARE, _WARY_FROM_A_FALL, _BOLD_FROM_A_RISE = 10.0, 4.0, 0.3
_SPANS_EXPECTED = 10  # for which room is kept for covered requests, after the last of them
_NOISE = 1e-3  # of a request; a float cannot tell the time much better than a microsecond


def tick_at(moment: float) -> int:
    return math.floor(moment / TICK)


def depth(rate: float) -> float:
    """How many requests can be admitted at once, after a rest."""
    return max(rate / 2, _FEW)


def demand_span(rate: float) -> float:
    """The seconds over which demand is averaged."""
    return max(2.0, 2 * _FEW / rate)


def _is_a_collapse(rate: float, counted: int) -> bool:
    """Whether a tick had far fewer requests than chance explains. A small capacity's never has."""
    usual = _TARGET * rate * TICK
    return counted < min(0.4 * usual, usual - 2.5 * math.sqrt(usual))


class Load(NamedTuple):
    """As the store has it, in this order. A `rate` is the capacity, in requests a second."""

    at: float = 0.0
    used: float = 0.0  # of the bucket's depth
    multiplier: float = 1.0
    ceiling: float = 1.0  # the highest multiplier that those counted lately could be asked
    this_tick: int = 0  # requests counted
    last_tick: int = 0
    lull: float = 0.0
    demand: float = 0.0  # requests counted a second, lately; it is only shown
    served: int = 0
    turned_away: int = 0
    wariness: float = 0.0  # from 0 to 1
    # Requests on a pass or a tab, which no price can put off, have a bucket of half the rate too.
    covered: float = 0.0  # what they have used of it
    covered_until: float = 0.0  # the time until which more of them are expected

    def advanced(self, rate: float, now: float) -> "Load":
        """`now` is not before `at`."""
        seconds, ticks = now - self.at, tick_at(now) - tick_at(self.at)
        fading = math.exp(-seconds / demand_span(rate))
        load = self._replace(
            at=now,
            used=max(0.0, min(self.used, depth(rate)) - seconds * rate),
            demand=self.demand * fading,
            covered=max(0.0, min(self.covered, depth(rate)) - seconds * rate / 2),
        )
        for _ in range(min(ticks, 2)):
            load = load._moved(rate, load.last_tick, 1)
            load = load._replace(this_tick=0, last_tick=load.this_tick)
        return load._moved(rate, 0, ticks - 2) if ticks > 2 else load

    def _moved(self, rate: float, counted: int, ticks: int) -> "Load":
        excess = min(counted, max(_MOST_HEARD * rate, _FEW)) - _TARGET * rate * TICK * ticks
        step = excess / (_EFFORT * max(rate, _FEW))
        return self._risen(step) if step > 0 else self._fallen(-step, _is_a_collapse(rate, counted))

    def _risen(self, step: float) -> "Load":
        factor = math.exp(step / (1 + _MOST_CARE * self.wariness))
        return self._replace(
            multiplier=min(self.multiplier * factor, max(self.multiplier, self.ceiling)),
            lull=max(0.0, self.lull - 2 * step),
            wariness=max(0.0, self.wariness - _BOLD_FROM_A_RISE * step),
        )

    def _fallen(self, step: float, is_a_collapse: bool) -> "Load":
        lull = self.lull + step
        haste = _HASTE * min(step, max(0.0, lull - _LULL))
        multiplier = max(1.0, self.multiplier * math.exp(-step - haste))
        wariness = min(1.0, self.wariness + _WARY_FROM_A_FALL * step * is_a_collapse)
        return self._replace(
            multiplier=multiplier,
            lull=min(lull, _LONGEST_LULL),
            wariness=0.0 if multiplier == 1 or lull >= _LONGEST_LULL else wariness,
        )

    def counting(self, rate: float, ceiling: float) -> "Load":
        """With one more request that wants to be served."""
        return self._replace(
            this_tick=self.this_tick + 1,
            ceiling=max(ceiling, self.ceiling) if self.this_tick or self.last_tick else ceiling,
            demand=self.demand + 1 / demand_span(rate),
        )

    def counting_covered(self, rate: float, ceiling: float) -> "Load":
        """Up to half of the capacity, or one busy holder of a pass would price all buyers out."""
        if self.covered > depth(rate) - 1:
            return self
        return self.counting(rate, ceiling)._replace(covered=self.covered + 1)

    def expecting_covered(self, rate: float) -> "Load":
        return self._replace(covered_until=self.at + _SPANS_EXPECTED * demand_span(rate))

    def favours_covered(self, rate: float) -> bool:
        """They come before payments while they are expected, and have had less than their half."""
        return self.at < self.covered_until and self.covered <= depth(rate) / 2

    def wait(self, rate: float, kept: float = 0) -> float:
        """The seconds until a request fits, if that share of the bucket is `kept` for others."""
        lacking = self.used - (1 - kept) * (depth(rate) - 1)
        return lacking / rate if lacking > _NOISE else 0.0

    def serving(self) -> "Load":
        return self._replace(used=self.used + 1, served=self.served + 1)

    def turning_away(self) -> "Load":
        return self._replace(turned_away=self.turned_away + 1)
