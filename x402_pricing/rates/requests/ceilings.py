"""What a request can cost in all: on the model that it names, and on every other that it brings in."""

from collections.abc import Callable, Collection
from decimal import Decimal
from typing import NamedTuple

from ...errors import Unpriceable
from ...values.money import ZERO, exact
from ..cards.card import Card
from ..providers.base import Costs, Feature
from .admission import admit
from .calls import Limits, ModelCall, most_uses
from .model_request import MAX_TOKENS, ModelRequest, read_count, read_tier

MAX_MODELS = 16  # in one request
# A conversation is compacted when it reaches so many tokens, unless the request says otherwise.
_COMPACTED_AT = 150_000
_ADVISOR_PROMPT = 2000
_OTHER_MODELS = (Costs.SUBSTITUTE, Costs.RETRY, Costs.ADVICE)


class Bound(NamedTuple):
    cost: Decimal
    call: ModelCall  # on the model that the request names first
    substitutes: list[str]
    steps: list[str]


@exact
def bound_request(
    request: ModelRequest,
    card: Card,
    find_card: Callable[[str], Card],
    limits: Limits,
    allowed: Collection[str],
    is_metered: bool,
) -> Bound:
    """The ceiling, or the estimate of a prepaid call. Raises `Unpriceable` or `MissingRate`."""

    def cost_of(call: ModelCall) -> Decimal:
        waived = admit(request.features, call.tier, call.card, allowed)
        card.waived = sorted({*card.waived, *waived})
        return call.ceiling() if is_metered else call.estimate()

    others = [feature for feature in request.features if feature.costs in _OTHER_MODELS]
    if len(others) > MAX_MODELS:
        raise Unpriceable("bad_limit", f"The request names over {MAX_MODELS} models; name fewer.")
    card.allowed = sorted(allowed)
    main = ModelCall(request, card, limits)
    dearest, added, substitutes, steps = cost_of(main), ZERO, [], []
    for feature in others:
        other = ModelCall(request, find_card(str(feature.options.get("model"))), limits)
        steps.append(f"{feature.name} may bring in {other.card.model}")
        if feature.costs is Costs.SUBSTITUTE:
            dearest = max(dearest, cost_of(other))
            substitutes.append(other.card.model)
        elif feature.costs is Costs.RETRY:
            other.limit = read_count(feature.options, "max_tokens", MAX_TOKENS) or other.limit
            other.tier = read_tier(feature.options) or other.tier
            added += cost_of(other)
        else:
            added += _advice(feature, request, main, other, limits)
    if any(feature.costs is Costs.COMPACTION for feature in request.features):
        compacted = max(main.most_input, min(_COMPACTED_AT, card.context_window or _COMPACTED_AT))
        added += main.most_for_a_pass(compacted, max(main.limit, limits.output))
        steps.append("compaction may add a pass")
    return Bound(dearest + added, main, substitutes, steps)


def _advice(
    feature: Feature, request: ModelRequest, main: ModelCall, advisor: ModelCall, limits: Limits
) -> Decimal:
    """Each time, the advisor reads the conversation so far. What the request only refers to is counted once."""
    written = read_count(feature.options, "max_tokens", MAX_TOKENS) or limits.output
    read = request.contents.bytes + main.limit + _ADVISOR_PROMPT
    later = (most_uses(feature, request) - 1) * advisor.most_for_a_pass(read, written)
    return advisor.most_for_a_pass(max(read, main.most_input), written) + later
