"""Prices by what a model call costs."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from decimal import Decimal
from functools import partial
from typing import Annotated, Literal

from ...errors import ConfigError, RequestError, Unpriceable, excerpt, under
from ...flow import Blocking, Flow
from ...rates.cards.card import Card, MissingRate
from ...rates.cards.fields import REQUEST_TYPES
from ...rates.cards.overrides import Caller
from ...rates.cards.workings import in_words, total_of, with_lines
from ...rates.providers.base import JsonObject
from ...rates.requests.admission import allowed_name
from ...rates.requests.calls import Limits, ModelCall
from ...rates.requests.ceilings import Bound
from ...rates.requests.limits import MAX_TOKENS
from ...rates.requests.model_request import PRICED_KEYS, ModelRequest
from ...rates.requests.names import Names
from ...rates.requests.paths import guess_request_type, may_be_a_call, only_counts_tokens
from ...rates.requests.unknown_names import without_rates
from ...values.bare_numbers import markup_in_doubt, money_in_doubt
from ...values.money import (
    EXACT,
    ONE,
    ZERO,
    Money,
    ShareLike,
    format_money,
    parse_fraction,
    parse_whole,
    plain,
)
from ...web.body import Fields
from ..base import Bounds, Price, parse_bounds
from ..context import NO_ENGINES, EngineMap, PriceContext
from ..meter import Meter, markup_step
from ..offer import Offer
from ..outgoing.envelope import Envelope
from ..spelling import PriceLike, price_at, spelled_by_arguments
from .fallback import WithFallback
from .quantity import SMALLEST_PRICE, probe_offer

_LIMIT_BYTES = 64  # that a limit adds to the size of a request, at most
_MEASURED_AT_ONCE = 64 * 1024  # bytes of a body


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
        most: Money | None,
        aliases: Mapping[str, str] | None,
    ) -> None:
        self.allowed = _parse_allowed(allow)
        self.provider = None if provider is None else str(provider).strip().lower()
        self.names = Names(None if model is None else str(model).strip(), _parse_aliases(aliases))
        self.most = parse_bounds(0, most).most
        with under("max"):
            if self.most is not None and self.most < SMALLEST_PRICE:
                raise ConfigError('no call fits under this max; write dollars, such as "$1"')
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
        envelope = Envelope(context.reader, context.route.target, context.route.name)
        try:
            return (yield from self._resolve(context, envelope))
        except Unpriceable as problem:
            if problem.amendments is not None or self.yields_to_a_fallback(envelope.is_forwarded):
                raise
            raise RequestError(problem.status, problem.code, problem.message) from None

    def yields_to_a_fallback(self, is_forwarded: bool) -> bool:
        """What a fallback sells goes as the buyer wrote it, which would undo `max`, and a gateway's `model`."""
        return self.most is None and not (is_forwarded and self.names.fixed)

    def _resolve(self, context: PriceContext, envelope: Envelope) -> Flow[Offer]:
        if self.request_type is None and envelope.is_known and only_counts_tokens(envelope.path):
            return Offer(ZERO, ("counting tokens is free",))
        yield from context.reader.fetch_body()
        body = context.reader.body()
        if not body and (yield from context.is_probe()):
            return probe_offer(ZERO)._replace(meter=Meter(context.now()) if self.metered else None)
        if not isinstance(body, dict):
            raise Unpriceable("unknown_model", "The request's body must be a JSON object.")
        context.reader.refuse_lookalikes(body, PRICED_KEYS)
        work_out = partial(self._offer, context, envelope, body)
        try:
            if len(context.reader.fetched()) <= _MEASURED_AT_ONCE:
                return work_out()
            offer: Offer = yield Blocking(work_out)  # it is Python, so the event loop gets turns
            return offer
        except MissingRate as missing:
            raise Unpriceable("unknown_model", f"{missing}.") from None

    def _offer(self, context: PriceContext, envelope: Envelope, body: JsonObject) -> Offer:
        shared, now, path = context.shared, context.now(), envelope.path
        parameter = context.reader.request.params.get("model")
        is_forwarded = envelope.is_forwarded
        naming = self.names.read(body, path, envelope.written_path, parameter, is_forwarded)
        request_type = self.request_type or _request_type(context, envelope, body)
        caller = Caller(context.buyer, self.provider, context.route.provider_key, request_type)

        used = {naming.sent}

        def find_card(name: str) -> Card:
            used.add(name)
            model = self.names.priced_as(name)
            return shared.cards.find(model, now, caller, shared.records.overrides)

        try:
            card = find_card(naming.model)
        except MissingRate as missing:
            problem = without_rates(self.names, naming.model, missing, envelope.written_path)
            can_be_held_to_it = not (naming.substitute or isinstance(body, Fields))
            if is_forwarded and self.names.fixed and can_be_held_to_it:
                # The seller chose a model with no rates, so the fallback is its price.
                problem.amendments = {"model": naming.for_the_body} if naming.for_the_body else {}
            raise problem from None
        request = ModelRequest(body, path, request_type, naming, card)
        request.read_envelope(envelope.query, envelope.buyers, envelope.sellers, envelope.header)
        limits = Limits(self.max_output, self.max_input, are_enforced=is_forwarded)
        bind = partial(Bound, request, card, find_card, limits, self.allowed, self.metered, now)
        bound = bind()
        cost, lowered = bound.cost(), None
        if not self._fits(cost):
            lowered = bound.lower_until(self._fits) if is_forwarded else None
            if lowered is None:
                raise self._too_dear(cost, request, bind)
            cost = bound.cost()
        offer, call = Offer(self._marked_up(cost), self._steps(bound, cost, lowered)), bound.call
        priced_headers = envelope.cover_providers_headers()
        if is_forwarded:
            limit = call.limit if request.writes_text and call.most_output else None
            amendments = _amendments(request, limit, self.max_output)
            offer = offer._replace(amendments=amendments or None, priced_headers=priced_headers)
        if not self.metered:
            return offer
        aliases = self.names.aliases_of(used)
        if naming.ignored:
            offer = self._covering(offer, naming.ignored, find_card, request, limits)
        meter = Meter(
            now,
            card=card,
            markup=self.markup,
            expected=call.expected(),
            if_unreported=call.if_unreported(),
            substitutes=bound.substitutes,
            request_type=request_type,
            aliases=aliases,
            most_output=bound.firm_output,
            is_streamed=bool(body.get("stream")) or "stream" in path.rpartition("/")[2].lower(),
        )
        return offer._replace(meter=meter)

    def _steps(self, bound: Bound, cost: Decimal, lowered: int | None) -> tuple[str, ...]:
        call = bound.call
        how_sure = "at most" if self.metered else "about"
        steps = [
            f"{call.card.model}: {call.summary()}, {how_sure} {format_money(cost)}",
            *bound.steps,
            *([f"output lowered to {lowered:,} tokens, to fit max"] if lowered else []),
            *([] if self.metered else _estimate_in_words(call, cost)),
            f"rates from {', '.join(call.card.layers)}",
        ]
        if self.markup:
            steps.append(markup_step(self.markup, self._marked_up(cost)))
        return tuple(steps)

    def _marked_up(self, cost: Decimal) -> Decimal:
        return EXACT.multiply(cost, EXACT.add(ONE, self.markup))

    def _fits(self, cost: Decimal) -> bool:
        return self.most is None or self._marked_up(cost) <= self.most

    def _too_dear(
        self, cost: Decimal, request: ModelRequest, bind: Callable[[], Bound]
    ) -> RequestError:
        """Not `Unpriceable`, or a fallback would sell the dearest calls at its flat price."""
        assert self.most is not None
        fix = "send less, or leave out tools and input that it only refers to"
        request.contents.bytes += _LIMIT_BYTES  # so that the advice holds once it is followed
        if limit := bind().lower_until(self._fits):
            fix = f"set {' and '.join(request.limit.names_to_set(limit)) or request.limit.name} to {limit} or less"
        elif request.limit.budget:
            fix = f"lower budget_tokens, or else {fix}"
        return RequestError(
            400,
            "too_expensive",
            f"This request could cost {format_money(self._marked_up(cost))}, "
            f"and this seller's limit is {format_money(self.most)}; {fix}.",
        )

    def _covering(
        self,
        offer: Offer,
        model: str,
        find_card: Callable[[str], Card],
        request: ModelRequest,
        limits: Limits,
    ) -> Offer:
        """With room for the model that the buyer named, in case the app passes that name on."""
        with suppress(MissingRate):
            call = ModelCall(request, find_card(model), limits)
            amount = self._marked_up(call.ceiling())
            amount = min(amount, self.most or amount)
            if amount > offer.amount:
                step = f"room for {call.card.model}, which the request names"
                return offer.costing(amount, f"{step}, so {format_money(amount)}")
        return offer

    def bounds(self, engines: EngineMap = NO_ENGINES) -> Bounds:
        return Bounds(SMALLEST_PRICE, self.most)

    def describe(self) -> str:
        markup = f" plus {plain(self.markup.scaleb(2, EXACT))}%" if self.markup else ""
        most = "" if self.most is None else f", up to {format_money(self.most)}"
        return (
            f"{self.provider or 'model'} usage{markup}{most}{'' if self.metered else ', prepaid'}"
        )


def _estimate_in_words(call: ModelCall, cost: Decimal) -> list[str]:
    workings = with_lines({}, call.card, call.card.lines(call.estimated_usage()))
    steps = [f"estimated {in_words(workings)}"]
    if total_of(workings) != cost:
        steps.append(f"with what else it may cost, {format_money(cost)}")
    return steps


def _amendments(request: ModelRequest, limit: int | None, allowance: int) -> JsonObject:
    """Only JSON can be amended, so a form that needs it is refused before it is paid for."""
    amendments = request.amendments(limit, allowance)
    if not (amendments and isinstance(request.body, Fields)):
        return amendments
    if amendments.keys() != {"model"}:
        raise RequestError(415, "json_expected", "Send this request as UTF-8 JSON.")
    if request.body.get("model"):
        message = f"Send the field model as {excerpt(amendments['model'])}."
        raise Unpriceable("unknown_model", message)
    return {}


def _request_type(context: PriceContext, envelope: Envelope, body: JsonObject) -> str:
    """Under a wildcard the buyer chooses the endpoint, and some start work that outlasts the request."""
    parameters = context.reader.request.params.items()
    spans_segments = any("/" in value for name, value in parameters if name != "model")
    is_wild = spans_segments or "*" in context.route.name.partition(" ")[2]
    path, guessed = envelope.path, guess_request_type(envelope.path, body)
    # A gateway's route may end in a parameter, or its `path` in a word of the seller's.
    ending = envelope.written_path.rstrip("/").rpartition("/")[2]
    is_open = "*" in ending or ending.startswith((":", "{", "${"))
    is_chosen = is_open and (is_wild or (envelope.is_forwarded and "model" not in ending))
    if (is_wild and not guessed) or (is_chosen and not may_be_a_call(path, envelope.is_forwarded)):
        message = "This does not look like a call to a model, so its cost cannot be bounded."
        raise Unpriceable("unsupported_feature", message)
    return guessed or "chat_completion"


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


def _parse_aliases(aliases: object) -> dict[str, str]:
    parsed: dict[str, str] = {}
    with under("aliases"):
        if not isinstance(aliases, Mapping | None):
            raise ConfigError("aliases maps each name to its model, such as {prod-chat: gpt-4o}")
        for alias, model in (aliases or {}).items():
            name = str(alias).strip().lower()
            with under(alias):
                if not (name and isinstance(model, str) and model.strip()):
                    raise ConfigError("write a name and its model, such as prod-chat: gpt-4o")
                if name in parsed:
                    raise ConfigError("this name is given twice, in two letter cases; keep one")
            parsed[name] = model.strip()
    return parsed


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
    max: Money | None = None,
    aliases: Mapping[str, str] | None = None,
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
        model: The model, for a route that always calls the same one. The gateway asks the upstream
            for it, whatever the body says. By default the request names it.
        request_type: Such as `"embedding"`. By default it follows from the path or the body.
        fallback: The price of a request that would be refused, as for an unknown model. It is not
            used with `max`, nor with `model` in the gateway, since it would undo them, unless that
            model has no rates.
        allow: Tools, fields and service tiers to sell although they cannot be billed. A request
            with any other such one is refused.
        max: The highest ceiling, with the markup. The gateway lowers a request's output limit to fit.
            A request that does not fit is refused before payment.
        aliases: Deployments and private names, each with the model whose rates it has.
    """
    price = Tokens(
        provider,
        markup,
        max_output_tokens,
        max_input_tokens,
        billing,
        model,
        request_type,
        allow,
        max,
        aliases,
    ).doubting(markup_in_doubt(markup), money_in_doubt("max", max))
    return price if fallback is None else WithFallback(price, price_at("fallback", fallback))
