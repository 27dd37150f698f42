"""From what a handler or its response reported to a charge that never passes the ceiling."""

import threading
from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from functools import partial
from typing import NamedTuple, TypeAlias

from ..errors import log
from ..payment import Payment
from ..prices.context import PriceContext
from ..prices.meter import Meter, markup_step
from ..rates.cards.card import Card, MissingRate
from ..rates.cards.fields import OUTPUT
from ..rates.cards.overrides import Caller
from ..rates.cards.workings import Workings, in_words, total_of, with_lines
from ..rates.requests.model_request import TEXT_TYPES
from ..rates.requests.paths import is_a_known_endpoint
from ..rates.responses.charges import Quoted, cost_of, overrun
from ..rates.responses.reports import Report
from ..rates.responses.usage_reader import STREAM_TYPES, UsageReader
from ..rates.usage import Usage
from ..values.money import ZERO, exact, format_money, plain
from .outcomes import Visit

_ReadUsage: TypeAlias = Callable[[UsageReader, Usage, bool, Usage | None], Report]


class Charge(NamedTuple):
    amount: Decimal
    shortfall: Decimal
    estimated: bool
    usage: dict[str, object] | None
    problem: str | None
    steps: Sequence[str]  # from the ceiling to `amount`

    def steps_to(self, paid: Decimal) -> tuple[str, ...]:
        """`paid` is its amount, as the asset can carry it."""
        rounding = () if paid == self.amount else (f"rounded to {format_money(paid)}",)
        return (*self.steps, *rounding)


class _Used(NamedTuple):
    """What a request came to, before its limits."""

    cost: Decimal
    steps: list[str]
    estimated: bool = False
    usage: dict[str, object] | None = None
    problem: str | None = None


def expects_a_stream(visit: Visit, meter: Meter) -> bool:
    """Whether its request or its route says that the response will be one."""
    wanted = visit.context.reader.request.header("accept") or ""
    media_types = f"{wanted} {visit.route.definition.resource.mime_type}".lower()
    return meter.is_streamed or any(each in media_types for each in STREAM_TYPES)


class Metering:
    def __init__(self, meter: Meter, payment: Payment, context: PriceContext) -> None:
        self._meter, self._payment = meter, payment
        self._shared, self._provider_key = context.shared, context.route.provider_key
        self._request_reader = context.reader
        self._target = context.route.target
        self._reader: UsageReader | None = None
        self._status = 200
        self._workings: Workings = {}  # of each `Usage` that the handler has charged for
        # A stream that outlasts its authorization is closed by a timer's thread.
        self._lock = threading.Lock()
        payment._meter, payment._costing = meter, self._cost

    @property
    def reads_response(self) -> bool:
        return self._meter.card is not None and self._payment._money is None

    def watch(self, media_type: str, encoding: str, status: int = 200) -> None:
        self._status = status
        if card := self._meter.card:
            is_of_text = self._meter.request_type in TEXT_TYPES
            self._reader = UsageReader(
                media_type, encoding, card.model, card.provider, card.allowed, is_of_text
            )

    def feed(self, chunk: bytes) -> None:
        if self._reader:
            with self._lock:
                self._reader.feed(chunk)

    @exact
    def _cost(self, usage: Usage, model: str | None, provider: str | None) -> Decimal:
        meter, card = self._meter, self._meter.card
        if model is not None and not (card and card.model == model.lower()):
            card = self._find_card(model, provider and provider.lower())
        if card is None:
            raise TypeError('a Usage is priced by its model; write charge(usage, model="...")')
        lines = card.lines(usage)
        with self._lock:
            self._workings = with_lines(self._workings, card, lines)
        return sum((line.cost for line in lines), ZERO) * (1 + meter.markup)

    def _find_card(self, model: str, provider: str | None) -> Card:
        meter, shared = self._meter, self._shared
        caller = Caller(self._payment.buyer, provider, self._provider_key, meter.request_type)
        return shared.cards.find(model, meter.quoted_at, caller, shared.records.overrides)

    def _other_card(self, main: Card, model: str) -> Card:
        try:
            return self._find_card(model, main.provider)
        except MissingRate:
            # Another provider's model, which its own name tells.
            return self._find_card(model, None)

    def _buyers_model(self) -> str | None:
        body = (
            None if self._request_reader.request.raw_body is None else self._request_reader.body()
        )
        model = body.get("model") if isinstance(body, Mapping) else None
        return model.strip().lower() if isinstance(model, str) else None

    def _no_output(self, reader: UsageReader) -> str | None:
        """A doubt, of an upstream's answer. A handler may give a model's output in any form."""
        request = self._request_reader.request
        if not (self._target and request.strict_body):
            return None
        is_known = any(map(is_a_known_endpoint, (self._target.written_path, request.path)))
        is_redirected = self._status >= 300 and self._meter.request_type in TEXT_TYPES
        if not (is_redirected or reader.is_foreign(is_known)):
            return None
        return (
            f"the upstream answered {self._status} with what does not look like a model's output, "
            "and that was charged; check its url, and refund the buyer if they got nothing"
        )

    def charge(self, ceiling: Decimal, least: Decimal, handler_failed: bool) -> Charge:
        """`least` is the smallest charge above zero."""
        self._payment.state = "settling"  # from here on, the handler can add nothing
        if not self.is_reported:
            log.warning("%s ended without payment.charge(...)", self._payment.route)
        return self._measure(ceiling, least, handler_failed, UsageReader.report)

    def charge_so_far(self, ceiling: Decimal, least: Decimal) -> Charge:
        """What it would be if the handler failed now. Any thread may ask."""
        return self._measure(ceiling, least, True, UsageReader.report_so_far)

    @property
    def is_reported(self) -> bool:
        is_by_the_handler = self._payment._money is not None or self._payment._quantity is not None
        return is_by_the_handler or self._reader is not None

    @exact
    def _measure(
        self, ceiling: Decimal, least: Decimal, handler_failed: bool, read: _ReadUsage
    ) -> Charge:
        meter, payment = self._meter, self._payment
        if payment._money is not None or payment._quantity is not None:
            used = self._by_the_handler()
        elif self._reader and meter.card:
            used = self._by_the_response(self._reader, meter.card, ceiling, handler_failed, read)
        elif handler_failed:
            used = _at_a_guess(ZERO, "the handler failed before it named a charge, so")
        else:
            used = _at_a_guess(ceiling, "the handler named no charge, so the ceiling of")
        cost = used.cost
        if cost < meter.least:
            cost = meter.least
            used.steps.append(f"raised to the minimum of {format_money(cost)}")
        amount = cost
        if 0 < amount < least:
            amount = least
            used.steps.append(f"lifted to the min_charge of {format_money(amount)}")
        if amount > ceiling:
            amount = ceiling
            used.steps.append(f"cut to the ceiling of {format_money(amount)}")
        shortfall = max(cost - ceiling, ZERO)
        return Charge(amount, shortfall, used.estimated, used.usage, used.problem, used.steps)

    def _by_the_handler(self) -> _Used:
        meter, workings = self._meter, self._workings
        money, quantity = self._payment._money, self._payment._quantity
        steps, parts = [], []
        if workings:
            parts.append(total_of(workings) * (1 + meter.markup))
            steps += [f"used {in_words(workings)}", *self._markup_steps(parts[0])]
        if money is not None and (money > sum(parts) or not parts):
            parts.append(money - sum(parts))
            steps.append(f"the handler charged {format_money(parts[-1])}")
        cost = money or ZERO
        if meter.unit and quantity is not None:
            parts.append(meter.unit.cost(quantity))
            steps.append(f"used {meter.unit.working(quantity)}")
            cost += parts[-1]
        if len(parts) > 1:
            steps.append(f"in all {format_money(cost)}")
        return self._surged(_Used(cost, steps))

    def _by_the_response(
        self,
        reader: UsageReader,
        card: Card,
        ceiling: Decimal,
        handler_failed: bool,
        read: _ReadUsage,
    ) -> _Used:
        meter, usage = self._meter, None
        try:
            # If the handler failed, it was not the buyer who kept the usage from being reported.
            if_unreported = None if handler_failed else meter.if_unreported
            with self._lock:
                report = read(reader, meter.expected or Usage(), card.has(OUTPUT), if_unreported)
            usage = report.dump()
            find_card, at = partial(self._other_card, card), meter.quoted_at
            quoted = Quoted(
                card, meter.substitutes, at, find_card, self._buyers_model, meter.aliases
            )
            found = cost_of(report, quoted)
        except (MissingRate, ValueError) as error:
            step = "its usage could not be priced, so the ceiling of"
            return _at_a_guess(ceiling, step, usage, f"charged the ceiling: {error}")
        cost, estimated = (
            found.amount * (1 + meter.markup),
            report.estimated and not found.is_reported,
        )
        if found.is_reported:
            steps = [f"the provider reports a cost of {format_money(found.amount)}"]
        else:
            steps = [f"{'estimated' if estimated else 'used'} {in_words(found.workings)}"]
        if found.model:
            usage["model"] = found.model
        doubts = [*found.doubts, found.if_over_ceiling if cost * meter.factor > ceiling else None]
        doubts += overrun(report, meter.most_output), self._no_output(reader)
        problem = "; ".join(filter(None, doubts)) or None
        return self._surged(
            _Used(cost, steps + self._markup_steps(cost), estimated, usage, problem)
        )

    def _markup_steps(self, amount: Decimal) -> list[str]:
        return [markup_step(self._meter.markup, amount)] if self._meter.markup else []

    def _surged(self, used: _Used) -> _Used:
        factor = self._meter.factor
        cost = used.cost * factor
        steps = [f"surge x{plain(factor)}, so {format_money(cost)}"] if factor != 1 else []
        return used._replace(cost=cost, steps=used.steps + steps)


def _at_a_guess(
    cost: Decimal, why: str, usage: dict[str, object] | None = None, problem: str | None = None
) -> _Used:
    return _Used(cost, [f"{why} {format_money(cost)}"], True, usage, problem)
