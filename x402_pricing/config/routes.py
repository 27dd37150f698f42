"""One route's settings, whether from a file, a decorator or a dependency."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple, TypeVar

from ..documents.files import Document
from ..documents.functions import read_function
from ..documents.keys import as_mapping, fold
from ..documents.validation import plain_data
from ..errors import ConfigError, Unpriceable, under
from ..flow import Flow
from ..prices.base import Bounds, Price
from ..prices.context import NO_ENGINES, EngineMap, PriceContext
from ..prices.kinds.access_pass import access_pass
from ..prices.kinds.fallback import WithFallback
from ..prices.kinds.match import Match, Rule, read_rules, when
from ..prices.offer import Offer
from ..prices.outgoing.targets import Target
from ..prices.quantities import counted_by
from ..prices.spelling import as_price, kinds_named
from ..web.patterns import METHODS, Pattern
from ..web.price_request import RequestFunction
from ..web.route_schemas import Described
from .from_sdk import refuse_sdk_route
from .misplaced import ROUTE_KEYS, refuse_misplaced_route_keys
from .schema import Bazaar, PricingBlock, Root, RouteSection

T = TypeVar("T")


class RouteSpec(NamedTuple):
    price: Price | None  # None stands for defaults.price
    options: RouteSection
    bazaar: Described | None
    payee: RequestFunction | None = None
    charge_if: RequestFunction | None = None


def target_of(pattern: Pattern, spec: RouteSpec, root: Root) -> Target | None:
    """None if the route has no upstream. If there is just one, it need not name it."""
    only = next(iter(root.upstreams)) if len(root.upstreams) == 1 else ""
    name = spec.options.upstream or only
    upstream = root.upstreams.get(name)
    if upstream is None:
        return None
    return Target(pattern, spec.options.path, name, upstream.url, upstream.headers)


class _UnlistedModel(Price):
    """What follows the table of a token-based route that has no fallback."""

    def __init__(self, listed: list[Price]) -> None:
        self._listed = listed

    def resolve(self, context: PriceContext) -> Flow[Offer]:
        yield from ()  # a flow with no steps
        raise Unpriceable(
            "unknown_model", "This route does not sell the model that the request names."
        )

    def bounds(self, engines: EngineMap = NO_ENGINES) -> Bounds:
        return Bounds.spanning(self._listed, engines)

    def describe(self) -> str:
        return "refused"


def read_route(given: object, folder: Path | None, default: Price | None = None) -> RouteSpec:
    """`given` is the route's keys, or just its price."""
    refuse_sdk_route(given)
    fields = {"price": given} if _is_a_price(given) else given
    refuse_misplaced_route_keys(fields)
    fields, payee = _without_payee_function(fields, folder)
    options = RouteSection.read(fields)
    if options.price is None and isinstance(fields, Mapping) and "price" in map(fold, fields):
        with under("price"):
            raise ConfigError('the price is empty; write one, such as "$0.01"')
    price = _route_price(options, folder, default)
    block = options.pricing or PricingBlock()
    with under("pricing"):
        if (block.model == "time") != (block.duration is not None):
            raise ConfigError("model: time and duration go together; give both or neither")
        if block.model == "time":
            price = access_pass(price or default or Match([], None), block.duration)
    with under("extensions", "bazaar"):
        if not isinstance(options.extensions.get("bazaar", {}), dict):
            raise ConfigError(
                "this takes the SDK's declaration; or write bazaar: true on the route"
            )
    charge_if = _read_key(options, "charge_if", read_function, folder)
    with under("bazaar"):
        bazaar = _read_bazaar(options.bazaar)
    return RouteSpec(price, options, bazaar, payee, charge_if and RequestFunction(charge_if))


def _without_payee_function(
    fields: object, folder: Path | None
) -> tuple[object, RequestFunction | None]:
    for key, given in fields.items() if isinstance(fields, Mapping) else ():
        if fold(key) == "payto" and _is_a_function(given):
            with under(key):
                return {**as_mapping(fields), key: None}, RequestFunction(
                    read_function(given, folder)
                )
    return fields, None


def _is_a_function(given: object) -> bool:
    if isinstance(given, Mapping):
        return "fn" in map(fold, given)
    return callable(given) or (isinstance(given, str) and ":" in given)


def check_tool_name(name: str) -> None:
    if "*" in name:
        raise ConfigError("tools are priced by their exact names; list each one")
    if name.partition(" ")[0] in METHODS and "/" in name:
        raise ConfigError("this is a route, and not the name of an MCP tool; put it under routes")
    if not (name and name.isprintable()):
        raise ConfigError("write the tool's name as tools/list gives it")


def read_tool(given: object, folder: Path | None, default: Price) -> RouteSpec:
    spec = read_route(given, folder, default)
    check_tool_price(spec.price or default, default)
    with under("sign_in"):
        if spec.options.sign_in:
            raise ConfigError("a wallet can sign in only over HTTP, and not to a tool; remove it")
    return spec


def check_tool_price(price: Price, default: Price) -> None:
    for part in price.walk():
        for source in (*part.sources(), *counted_by(part)):
            if source.root in ("query", "params") and part not in default.walk():
                raise ConfigError(
                    f"a tool has no {source}; its arguments are the body, so write body.{source.key}"
                )


def refuse_tools(arguments: Mapping[str, object]) -> None:
    """For HTTP middleware. A file may have them, since several integrations can share one."""
    if "tools" in arguments:
        raise ConfigError(
            "this is the middleware for HTTP, so it would leave the tools free; give them to the "
            "PricingMiddleware of x402_pricing.integrations.mcp or x402_pricing.integrations.fastmcp"
        )


def _is_a_price(given: object) -> bool:
    if not isinstance(given, Mapping):
        return given is not None
    has_route_keys = any(fold(key) in ROUTE_KEYS for key in given)
    return not has_route_keys and bool(kinds_named(given))


def _route_price(options: RouteSection, folder: Path | None, default: Price | None) -> Price | None:
    """One price from a route's `price`, `match`, `models` and `fallback`."""
    price = _read_key(options, "price", as_price, folder)
    fallback = _read_key(options, "fallback", as_price, folder)
    rules = _read_key(options, "match", read_rules, folder) or []
    otherwise = price or fallback
    if options.type or options.models is not None:
        rules += _model_rules(options, folder)
        otherwise = otherwise or _UnlistedModel([rule.price for rule in rules])
    whole = Match(rules, otherwise or default) if rules else otherwise
    if whole and fallback and any(part.may_refuse for part in whole.walk()):
        return WithFallback(whole, fallback)
    return whole


def _read_key(
    options: RouteSection, key: str, read: Callable[[object, Path | None], T], folder: Path | None
) -> T | None:
    """It may stand on the route or, as tollbooth has it, under `pricing`, which then wins."""
    found = None
    for section, place in ((options, (key,)), (options.pricing, ("pricing", key))):
        given = getattr(section, key, None)
        if given is not None:
            with under(*place):
                found = read(given, folder)
    return found


def _model_rules(options: RouteSection, folder: Path | None) -> list[Rule]:
    rules = []
    with under("models" if options.models else "type"):
        if not options.models or not options.type:
            raise ConfigError(
                "type: token-based and models go together; for real token costs use price: {tokens: }"
            )
        for model, price in options.models.items():
            with under(model):
                if "*" in model:
                    raise ConfigError("models are matched by exact name; use match for a pattern")
                rules.append(when({"body.model": model}, as_price(price, folder)))
    return rules


def _read_bazaar(given: object) -> Described | None:
    if not given:
        return None
    section = Bazaar.read({} if given is True else given)
    output = plain_data(section.output)
    return Described(section.input, section.input_schema, output, section.output_schema)


def read_inline(price: object, options: Mapping[str, object]) -> RouteSpec:
    """The arguments of `paywall` or `priced`."""
    with Document.in_memory("", None).located():
        refuse_sdk_route(price)
        return read_route({**options} if price is None else {"price": price, **options}, None)


def read_required(price: object, options: Mapping[str, object]) -> RouteSpec:
    """The arguments of `require_payment`. A row that lacks its price must not sell at the default one."""
    if price is None:
        raise ConfigError('require_payment got None; give it a price, such as "$0.01" or a Decimal')
    return read_inline(price, options)
