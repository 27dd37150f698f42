"""Whether a route can take a price, and what its operator should know of it. Each raises `ConfigError`."""

from collections.abc import Iterator

from ...checkout.route import RouteDefinition
from ...config.live_price import as_text, read_live_price
from ...config.routes import RouteSpec, check_tool_price
from ...config.settings import Settings
from ...errors import ConfigError
from ...prices.base import Choice, Price
from ...prices.passes_on_sale import wallet_places
from ...prices.quantities import missing_parameters
from ...protocol.facilitator.calls import Facilitator
from ...protocol.networks import is_evm
from ...protocol.schemes.offering import scheme_for
from ...web.tool_request import TOOL
from .names import pattern_of
from .originals import CHARGES, TOKENS, UNITS, Original, is_free, mark_of, terms_in, usage_in

_FREE_TOOL = "This makes the tool free for everyone, unless it calls a route that has a price."


def define(
    settings: Settings, original: Original, spec: RouteSpec, given: object
) -> RouteDefinition:
    """The route with that price, and with all its other settings as they are."""
    default = settings.default_price
    price = read_live_price(given, default)
    method, _, path = original.name.partition(" ")
    if method == TOOL:
        check_tool_price(price, default)
    if not is_free(price) and mark_of(wallet_places(price, default)) != original.rule_wallets:
        raise ConfigError(
            "a price that is set here cannot change who is paid; add no pay_to, and keep each rule "
            "that has one, and the conditions before it, as configured"
        )
    if original.usage == [UNITS] and {CHARGES, TOKENS} & {*usage_in(price)}:
        raise ConfigError("this route's handler charges by quantity; use metered, with a unit")
    return settings.define_route(method, path, spec._replace(price=price))


def spelled(settings: Settings, original: Original, spec: RouteSpec) -> str | None:
    """The configured price as text, if that can be set as a live one."""
    text = as_text(original.price)
    try:
        define(settings, original, spec, text)
    except ConfigError:
        return None
    return text


def is_metered(price: Price) -> bool:
    return any(part.metered for part in price.walk())


def check_with(facilitator: Facilitator, route: RouteDefinition) -> bool:
    """Gives whether the facilitator has said what it supports."""
    if not (facilitator.is_connected or facilitator.connect()):
        return False
    metered = is_metered(route.price)
    for payee in route.payees:
        if is_evm(payee.asset.network) or not metered:
            upfront = route.upfront and not metered
            scheme_for(metered).option(facilitator.supported, payee, route.timeout, upfront)
    return True


def doubts_of(price: Price, original: Original, default: Price) -> Iterator[str]:
    is_a_tool = original.name.startswith(f"{TOOL} ")
    pattern = None if is_a_tool else pattern_of(original.name)
    for part in price.walk():
        yield from part.doubts
        yield from part.warnings()
        yield from missing_parameters(part, pattern)
        if isinstance(part, Choice) and part.fallback is None:
            yield (
                f"With no fallback, a request that nothing matches costs the default price: "
                f"{default.describe()}."
            )
    for term in original.terms:
        if term not in terms_in(price):
            yield f"The configured price's {term} no longer applies to new purchases."
    usage = usage_in(price)
    if {UNITS, CHARGES} & {*usage} and not {UNITS, CHARGES} & {*original.usage}:
        yield (
            "The configured price is not metered(...). Unless the handler calls payment.charge, "
            "each request is charged the whole max."
        )
    elif UNITS in usage and UNITS not in original.usage:
        yield "The configured price has no unit. It applies only to charge(quantity=...)."
    if TOKENS in usage and TOKENS not in original.usage:
        yield (
            "The configured price is not by tokens. Unless the response is a model's, with its "
            "usage, each request is charged an estimate."
        )
    if original.usage and not usage:
        yield "Usage no longer counts, and no limit or model of the configured price applies."
    if original.has_function:
        yield (
            "The configured price's function no longer runs. What it refused is now sold, and a "
            "wallet that it chose is not paid."
        )
    if _costs_nothing(price) and not original.is_free:
        yield _FREE_TOOL if is_a_tool else "This makes the route free for everyone."


def _costs_nothing(price: Price) -> bool:
    amounts = [part for part in price.walk() if not list(part.parts())]
    return price.bounds().most == 0 or all(map(is_free, amounts))
