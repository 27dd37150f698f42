"""Prometheus metrics. They are read from the store, so any worker answers for all of them."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import accumulate

from ...checkout.route import Route
from ...errors import ConfigError
from ...ledger.channels.records import owing_channels
from ...prices.demand.holding import Held
from ...store.base import Store
from ...values.money import add_money
from .stats import LATENCY_BUCKETS, NANO, totals

try:
    from prometheus_client import CollectorRegistry, generate_latest
    from prometheus_client.core import (
        CounterMetricFamily,
        GaugeMetricFamily,
        HistogramMetricFamily,
        Metric,
    )
    from prometheus_client.registry import Collector
except ImportError:
    raise ConfigError("metrics need the metrics extra; install x402-pricing[metrics]") from None


MEDIA_TYPE = "text/plain; version=0.0.4; charset=utf-8"


class _ShopCollector(Collector):
    def __init__(self, store: Store, routes: Sequence[Route]) -> None:
        self._store, self._routes = store, routes

    def collect(self) -> Iterator[Metric]:
        counters = {
            "quotes": CounterMetricFamily("x402_quotes", "402s given", labels=["route"]),
            "payments": CounterMetricFamily(
                "x402_payments", "Payments by how they ended", labels=["route", "outcome"]
            ),
            "declines": CounterMetricFamily(
                "x402_declines", "Signed payments that were turned away", labels=["route", "reason"]
            ),
            "revenue": CounterMetricFamily(
                "x402_revenue_dollars", "Dollars settled", labels=["route"]
            ),
        }
        calls: dict[str, list[int]] = {}
        waited: dict[str, float] = {}
        for (what, *labels), count in totals(self._store):
            if what in counters:
                counters[what].add_metric(labels, count / 10**NANO if what == "revenue" else count)
            elif what == "latency":
                calls.setdefault(labels[0], [0] * (len(LATENCY_BUCKETS) + 1))[int(labels[1])] = (
                    count
                )
            elif what == "latency_sum":
                waited[labels[0]] = count / 10**NANO
        yield from counters.values()

        latency = HistogramMetricFamily(
            "x402_facilitator_seconds", "Time that facilitator calls took", labels=["call"]
        )
        for call, counts in calls.items():
            bounds = [*map(str, LATENCY_BUCKETS), "+Inf"]
            latency.add_metric(
                [call], list(zip(bounds, accumulate(counts), strict=True)), waited.get(call, 0)
            )
        yield latency

        yield from self._of_engines()

    def _of_engines(self) -> Iterator[Metric]:
        gauge = partial(GaugeMetricFamily, labels=["engine"])
        counter = partial(CounterMetricFamily, labels=["engine"])
        multiplier = gauge("x402_surge_multiplier", "The smoothed multiplier")
        demand = gauge("x402_surge_demand", "Requests within the window, or the capacity's unit")
        capacity = gauge("x402_surge_capacity", "Requests that can be served in that unit")
        served = counter("x402_surge_served", "Requests that a capacity admitted")
        turned_away = counter("x402_surge_turned_away", "Requests that it had no room for")
        # Only the routes' own engines: one that a price function names could be named by a buyer.
        for engine in dict.fromkeys(
            engine for route in self._routes for engine in route.bound.inputs.engines.values()
        ):
            state, labels = engine.control.state(engine.last_base), [engine.name]
            multiplier.add_metric(labels, float(state.multiplier))
            demand.add_metric(labels, state.demand)
            if isinstance(state, Held):
                capacity.add_metric(labels, float(state.capacity.requests))
                served.add_metric(labels, state.served)
                turned_away.add_metric(labels, state.turned_away)
        yield from (multiplier, demand, capacity, served, turned_away)


class _ChannelCollector(Collector):
    def __init__(self, store: Store, has_channels: bool) -> None:
        self._store, self._has_channels = store, has_channels

    def collect(self) -> Iterator[Metric]:
        owing = owing_channels(self._store).values()
        if not (owing or self._has_channels):
            return
        uncollected = add_money(each.dollars(each.uncollected) for each in owing)
        yield GaugeMetricFamily(
            "x402_channels_uncollected_dollars", "Earned, and still in channels", float(uncollected)
        )
        in_trouble = sum(1 for each in owing if each.needs_a_person)
        yield GaugeMetricFamily(
            "x402_channels_in_trouble", "Channels that are overdue or cannot be claimed", in_trouble
        )


def exposition(store: Store, routes: Sequence[Route], has_channels: bool) -> bytes:
    registry = CollectorRegistry()
    registry.register(_ShopCollector(store, routes))
    registry.register(_ChannelCollector(store, has_channels))
    return generate_latest(registry)
