"""Prices by what a model call costs."""

from typing import Literal

from ..errors import ConfigError, Unpriceable, excerpt, under
from ..flow import Flow
from ..rates.calls import (
    MAX_TOKENS,
    PRICED_KEYS,
    ModelCall,
    guess_request_type,
    read_model,
)
from ..rates.card import MissingRate
from ..rates.fields import REQUEST_TYPES
from ..rates.overrides import Caller
from ..values.money import EXACT, ONE, ZERO, Money, format_money, parse_fraction, parse_whole, plain
from .base import Bounds, Price
from .context import PriceContext
from .fallback import WithFallback
from .meter import Meter
from .offer import Offer
from .quantity import SMALLEST_PRICE, probe_offer
from .spelling import PriceLike, price_at, spelled_by_arguments


class Tokens(Price):
    may_refuse = True

    def __init__(
        self,
        provider: str | None,
        markup: Money,
        max_output_tokens: int,
        max_input_tokens: int | None,
        billing: str,
        model: str | None,
        request_type: str | None,
    ) -> None:
        self.provider = None if provider is None else str(provider).strip().lower()
        self.model = None if model is None else str(model).strip()
        with under("markup"):
            self.markup = parse_fraction(markup, "markup")
        with under("max_output_tokens"):
            self.max_output = parse_whole(max_output_tokens, "max_output_tokens", 1, MAX_TOKENS)
        with under("max_input_tokens"):
            given = max_input_tokens is not None
            self.max_input = (
                parse_whole(max_input_tokens, "max_input_tokens", 1, 100 * MAX_TOKENS)
                if given
                else None
            )
        self.metered = _choice("billing", billing, ("metered", "prepaid")) == "metered"
        self.request_type = request_type and _choice("request_type", request_type, REQUEST_TYPES)

    def resolve(self, context: PriceContext) -> Flow[Offer]:
        shared, now = context.shared, context.now()
        yield from context.reader.fetch_body()
        body = context.reader.body()
        if not body:
            is_probe = yield from context.is_probe()
            if is_probe:
                return probe_offer(ZERO)._replace(meter=Meter(now) if self.metered else None)
        context.reader.refuse_lookalikes(body, PRICED_KEYS)
        model = self.model or read_model(body, context.reader.request.params)
        path = context.route.upstream_path or context.reader.request.path
        request_type = self.request_type or guess_request_type(path, body)
        caller = Caller(context.buyer, self.provider, context.route.provider_key, request_type)
        try:
            card = shared.cards.find(model, now, caller, shared.records.overrides)
            call = ModelCall(body, path, request_type, card, self.max_output, self.max_input)
            cost = call.ceiling() if self.metered else call.estimate()
        except MissingRate as missing:
            raise Unpriceable("unknown_model", f"{missing}.") from None
        steps = [
            f"{card.model}: {call.summary()}, {'at most' if self.metered else 'about'} {format_money(cost)}"
        ]
        steps.append(f"rates from {', '.join(card.layers)}")
        if self.markup:
            steps.append(f"markup {plain(self.markup.scaleb(2, EXACT))}%")
        meter = (
            Meter(now, card=card, markup=self.markup, expected=call.expected())
            if self.metered
            else None
        )
        amount = EXACT.multiply(cost, EXACT.add(ONE, self.markup))
        return Offer(amount, tuple(steps), meter=meter, amendments=call.amendments() or None)

    def bounds(self) -> Bounds:
        return Bounds(SMALLEST_PRICE)

    def describe(self) -> str:
        markup = f" plus {plain(self.markup.scaleb(2, EXACT))}%" if self.markup else ""
        return f"{self.provider or 'model'} usage{markup}{'' if self.metered else ', prepaid'}"


def _choice(name: str, value: object, choices: tuple[str, ...]) -> str:
    word = str(value).strip().lower()
    with under(name):
        if word not in choices:
            raise ConfigError(f"{name} is {excerpt(value)}; write one of {', '.join(choices)}")
    return word


@spelled_by_arguments
def tokens(
    provider: str | None = None,
    markup: Money = 0,
    *,
    max_output_tokens: int = 4096,
    max_input_tokens: int | None = None,
    billing: Literal["metered", "prepaid"] = "metered",
    model: str | None = None,
    request_type: str | None = None,
    fallback: PriceLike | None = None,
) -> Price:
    """What the model call costs, plus `markup` (`0.2` or `"20%"`). Usage is read from the response."""
    price = Tokens(
        provider, markup, max_output_tokens, max_input_tokens, billing, model, request_type
    )
    return price if fallback is None else WithFallback(price, price_at("fallback", fallback))
