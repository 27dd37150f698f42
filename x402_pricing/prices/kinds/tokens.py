"""Prices by what a model call costs."""

from collections.abc import Iterable
from typing import Annotated, Literal

from ...errors import ConfigError, Unpriceable, excerpt, under
from ...flow import Flow
from ...rates.cards.card import Card, MissingRate
from ...rates.cards.fields import REQUEST_TYPES
from ...rates.cards.overrides import Caller
from ...rates.cards.table import family_of
from ...rates.requests.admission import allowed_name
from ...rates.requests.calls import Limits
from ...rates.requests.ceilings import bound_request
from ...rates.requests.model_request import MAX_TOKENS, PRICED_KEYS, ModelRequest, read_model
from ...rates.requests.paths import guess_request_type, only_counts_tokens, provider_path
from ...values.bare_numbers import markup_in_doubt
from ...values.money import (
    EXACT,
    ONE,
    ZERO,
    ShareLike,
    format_money,
    parse_fraction,
    parse_whole,
    plain,
)
from ..base import Bounds, Price
from ..context import NO_ENGINES, EngineMap, PriceContext
from ..meter import Meter
from ..offer import Offer
from ..spelling import PriceLike, price_at, spelled_by_arguments
from .fallback import WithFallback
from .quantity import SMALLEST_PRICE, probe_offer


class Tokens(Price):
    may_refuse = True

    def __init__(
        self,
        provider: str | None,
        markup: ShareLike,
        max_output_tokens: int,
        max_input_tokens: int | None,
        billing: str,
        model: str | None,
        request_type: str | None,
        allow: Iterable[str] | str,
    ) -> None:
        self.allowed = _parse_allowed(allow)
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
        request = context.reader.request
        path = provider_path(request.path, context.route.upstream_path, request.params)
        if self.request_type is None and only_counts_tokens(path):
            return Offer(ZERO, ("counting tokens is free",))
        yield from context.reader.fetch_body()
        body = context.reader.body()
        if not body and (yield from context.is_probe()):
            return probe_offer(ZERO)._replace(meter=Meter(context.now()) if self.metered else None)
        context.reader.refuse_lookalikes(body, PRICED_KEYS)
        try:
            return self._offer(context, path, body)
        except MissingRate as missing:
            raise Unpriceable("unknown_model", f"{missing}.") from None

    def _offer(self, context: PriceContext, path: str, body: object) -> Offer:
        shared, now, sent = context.shared, context.now(), context.reader.request
        model = self.model or read_model(body, sent.params, path)
        request_type = self.request_type or guess_request_type(path, body) or _by_default(context)
        caller = Caller(context.buyer, self.provider, context.route.provider_key, request_type)

        def find_card(name: str) -> Card:
            return shared.cards.find(name, now, caller, shared.records.overrides)

        card = find_card(model)
        request = ModelRequest(
            body, path, request_type, card.model, card.provider and family_of(card.provider)
        )
        request.read_envelope(sent.query_string, context.reader.header)
        limits = Limits(self.max_output, self.max_input, are_enforced=sent.strict_body)
        cost, call, substitutes, more_steps = bound_request(
            request, card, find_card, limits, self.allowed, self.metered
        )
        steps = [
            f"{card.model}: {call.summary()}, {'at most' if self.metered else 'about'} {format_money(cost)}",
            *more_steps,
            f"rates from {', '.join(card.layers)}",
        ]
        if self.markup:
            steps.append(f"markup {plain(self.markup.scaleb(2, EXACT))}%")
        offer = Offer(EXACT.multiply(cost, EXACT.add(ONE, self.markup)), tuple(steps))
        if request.writes_text and call.most_output:
            offer = offer._replace(amendments=request.amendments(call.limit) or None)
        if not self.metered:
            return offer
        meter = Meter(
            now,
            card=card,
            markup=self.markup,
            expected=call.expected(),
            if_unreported=call.if_unreported(),
            substitutes=substitutes,
            request_type=request_type,
        )
        return offer._replace(meter=meter)

    def bounds(self, engines: EngineMap = NO_ENGINES) -> Bounds:
        return Bounds(SMALLEST_PRICE)

    def describe(self) -> str:
        markup = f" plus {plain(self.markup.scaleb(2, EXACT))}%" if self.markup else ""
        return f"{self.provider or 'model'} usage{markup}{'' if self.metered else ', prepaid'}"


def _by_default(context: PriceContext) -> str:
    """Under a wildcard the buyer chooses the endpoint, and some start work that outlasts the request."""
    parameters = context.reader.request.params.items()
    spans_segments = any("/" in value for name, value in parameters if name != "model")
    if spans_segments or "*" in context.route.name.partition(" ")[2]:
        message = "This does not look like a call to a model, so its cost cannot be bounded."
        raise Unpriceable("unsupported_feature", message)
    return "chat_completion"


def _parse_allowed(allow: object) -> frozenset[str]:
    names = allow.split(",") if isinstance(allow, str) else allow
    with under("allow"):
        if not isinstance(names, list | tuple | set | frozenset) or not all(
            isinstance(name, str) for name in names
        ):
            raise ConfigError(
                "allow is a list of the names of tools or fields, such as [image_generation]"
            )
    return frozenset(map(allowed_name, names))


def _choice(name: str, value: object, choices: tuple[str, ...]) -> str:
    word = str(value).strip().lower()
    with under(name):
        if word not in choices:
            raise ConfigError(f"{name} is {excerpt(value)}; write one of {', '.join(choices)}")
    return word


@spelled_by_arguments
def tokens(
    provider: str | None = None,
    markup: ShareLike = 0,
    *,
    max_output_tokens: int = 4096,
    max_input_tokens: int | None = None,
    billing: Literal["metered", "prepaid"] = "metered",
    model: str | None = None,
    request_type: Annotated[str, "RequestType"] | None = None,
    fallback: PriceLike | None = None,
    allow: Iterable[str] | str = (),
) -> Price:
    """What the call to a model costs, plus a markup. The usage is read from the response.

    Args:
        provider: Whose rates apply, such as `"openai"`. By default it follows from the model's name.
        markup: The share that is added to the cost, as `0.2` or `"20%"`.
        max_output_tokens: The output limit that is assumed for a request which sets none.
        max_input_tokens: The size that is assumed for input which the request does not contain,
            such as a file. By default it is the model's context window.
        billing: `"metered"` charges for the usage, through the `upto` scheme. `"prepaid"` charges
            an estimate, through `exact`.
        model: The model, for a route that always calls the same one. By default the request names it.
        request_type: Such as `"embedding"`. By default it follows from the path or the body.
        fallback: The price of a request that would be refused, as for an unknown model.
        allow: Tools, fields and service tiers to sell although they cannot be billed. A request
            with any other such one is refused.
    """
    price = Tokens(
        provider, markup, max_output_tokens, max_input_tokens, billing, model, request_type, allow
    ).doubting(markup_in_doubt(markup))
    return price if fallback is None else WithFallback(price, price_at("fallback", fallback))
