"""One route's settings, whether from a file, a decorator or a dependency."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from ..documents.files import Document
from ..documents.keys import fold
from ..errors import ConfigError, Unpriceable, under
from ..flow import Flow
from ..prices.access_pass import access_pass
from ..prices.base import Bounds, Price
from ..prices.context import PriceContext
from ..prices.fallback import WithFallback
from ..prices.match import Match, read_rules, when
from ..prices.offer import Offer
from ..prices.spelling import as_price, kinds_named
from ..protocol.extensions import BazaarListing
from .schema import Bazaar, PricingBlock, RouteSection

_ROUTE_KEYS = frozenset(map(fold, (*RouteSection.model_fields, *RouteSection.aliases)))


class RouteSpec(NamedTuple):
    price: Price | None  # None stands for defaults.price
    options: RouteSection
    bazaar: BazaarListing | None


class _UnlistedModel(Price):
    """What follows the table of a token-based route that has no fallback."""

    def __init__(self, listed: list[Price]) -> None:
        self._bounds = Bounds.spanning(listed)

    def resolve(self, context: PriceContext) -> Flow[Offer]:
        is_probe = yield from context.is_probe()
        if is_probe and self._bounds.least:
            return Offer(self._bounds.least, ("the least price, for an empty request",), probe=True)
        raise Unpriceable("unknown_model", "This route does not sell the model that the request names.")

    def bounds(self) -> Bounds:
        return self._bounds

    def describe(self) -> str:
        return "refused"


def read_route(given: Any, folder: Path | None, default: Price | None = None) -> RouteSpec:
    """`given` is the route's keys, or just its price."""
    if isinstance(given, Mapping):
        is_price = not _ROUTE_KEYS & set(map(fold, given)) and bool(kinds_named(given))
    else:
        is_price = given is not None
    fields = {"price": given} if is_price else given
    options = RouteSection.read(fields)
    block = options.pricing or PricingBlock()
    parts: dict[str, Any] = {}
    for name, read in (("price", as_price), ("fallback", as_price), ("match", read_rules)):
        for holder, keys in ((options, (name,)), (block, ("pricing", name))):
            with under(*keys):
                if getattr(holder, name) is not None:
                    parts[name] = read(getattr(holder, name), folder)
                elif holder is options and name == "price" and "price" in map(fold, fields or ()):
                    raise ConfigError('the price is empty; write one, such as "$0.01"')
    price, fallback, rules = parts.get("price"), parts.get("fallback"), parts.get("match", [])
    otherwise = price or fallback
    if options.type or options.models is not None:
        with under("models" if options.models else "type"):
            if not options.models or not options.type:
                raise ConfigError(
                    "type: token-based and models go together; for real token costs use price: {tokens: }"
                )
            for model, given_price in options.models.items():
                with under(model):
                    if "*" in model:
                        raise ConfigError("models are matched by exact name; use match for a pattern")
                    rules.append(when({"body.model": model}, as_price(given_price, folder)))
        otherwise = otherwise or _UnlistedModel([rule.price for rule in rules])
    whole: Price | None = Match(rules, otherwise or default) if rules else otherwise
    if whole and fallback and any(part.may_refuse for part in whole.walk()):
        whole = WithFallback(whole, fallback)
    with under("pricing"):
        if (block.model == "time") != (block.duration is not None):
            raise ConfigError("model: time and duration go together; give both or neither")
        if block.model == "time":
            whole = access_pass(whole or default or Match([], None), block.duration)
    with under("bazaar"):
        return RouteSpec(whole, options, _read_bazaar(options.bazaar))


def _read_bazaar(given: object) -> BazaarListing | None:
    if not given:
        return None
    section = Bazaar.read({} if given is True else given)
    return BazaarListing(section.input, section.input_schema, section.output)


def read_inline(price: object, options: Mapping[str, Any]) -> RouteSpec:
    """The arguments of `paywall` or `priced`."""
    with Document.in_memory("", None).located():
        return read_route({**options} if price is None else {"price": price, **options}, None)
