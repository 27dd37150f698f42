"""What is left of the SDK's middleware when an app is moved over, and what to write in its place."""

import re
from collections.abc import Mapping, Sequence

from ..documents.keys import fold
from ..errors import ConfigError, excerpt, under

_NO_SERVER = (
    "there is no resource server to pass; remove it, and give its facilitator's URL or client as "
    "facilitator=, with pay_to= and network="
)
_BRAND = 'write paywall_page={"app_name": ..., "app_logo": ...}'
_SETTINGS = {
    "server": _NO_SERVER,
    "paywallconfig": _BRAND,
    "paywallprovider": f"custom paywall pages are not supported; {_BRAND}",
    "syncfacilitatoronstart": "the facilitator is always asked at start; remove this",
}
_ROUTE_KEYS = {
    "custompaywallhtml": "custom paywall pages are not supported; remove this",
    "unpaidresponsebody": "a 402's body cannot be changed; remove this, or write a description",
    "settlementfailedresponsebody": "an error's body cannot be changed; remove this",
    "maxtimeoutseconds": "this is called timeout here; rename it",
    "hooktimeoutseconds": "there are no hooks to time out; remove this",
}
_SHARED_KEYS = ("description", "mime_type", "resource", "service_name", "tags", "icon_url")


def refuse_server(extra_arguments: Sequence[object]) -> None:
    """The SDK's middleware takes it after the routes."""
    if extra_arguments:
        raise ConfigError(f"give the routes as routes=; {_NO_SERVER}")


def refuse_sdk_settings(given: Mapping[object, object]) -> None:
    for key, value in given.items():
        with under(str(key)):
            if fold(key) in _SETTINGS:
                raise ConfigError(_SETTINGS[fold(key)])
            if fold(key) == "paywallpage" and type(value).__module__.startswith("x402."):
                raise ConfigError(_BRAND)
            if re.match(r"(\S+\s+)?/", str(key)):
                raise ConfigError(
                    f"this is a route; put it under routes, as in routes={{{excerpt(key)}: ...}}"
                )
            if fold(key) == "routes" and _is_from_sdk(value):
                raise ConfigError(f'name the paths; write {{"* /*": {_in_our_words(value)}}}')


def refuse_sdk_route(given: object) -> None:
    options = _payment_options(given)
    if _is_from_sdk(given) or any(_field(option, "price") is not None for option in options):
        raise ConfigError(f"this is the SDK's form of a route; write {_in_our_words(given)}")
    for key in given if isinstance(given, Mapping) else ():
        with under(key):
            if fold(key) in _ROUTE_KEYS:
                raise ConfigError(_ROUTE_KEYS[fold(key)])


def _is_from_sdk(given: object) -> bool:
    """By name, since the module that has these classes is slow to load."""
    kind = type(given)
    return kind.__module__.startswith("x402.") and kind.__name__ in ("RouteConfig", "PaymentOption")


def _field(holder: object, name: str) -> object:
    if isinstance(holder, Mapping):
        return next((value for key, value in holder.items() if fold(key) == fold(name)), None)
    return getattr(holder, name, None) if _is_from_sdk(holder) else None


def _payment_options(route: object) -> list[object]:
    accepts = _field(route, "accepts")
    if accepts is None:
        return [route] if _is_from_sdk(route) else []
    return list(accepts) if isinstance(accepts, list | tuple) else [accepts]


def _in_our_words(route: object) -> str:
    options = _payment_options(route)
    first = options[0] if options else None
    price = _field(first, "price")
    is_one_price = all(_field(option, "price") == price for option in options)
    written = repr(price) if is_one_price and isinstance(price, str | int | float) else "..."
    if _field(first, "scheme") == "upto":
        written = f"metered(max={written})"
    accepts = [
        {
            name: value
            for name in ("network", "pay_to", "extra")
            if isinstance(value := _field(option, name), str | dict)
        }
        for option in options
    ]
    fields = {"accepts": accepts, "timeout": _field(first, "max_timeout_seconds")}
    fields |= {name: _field(route, name) for name in _SHARED_KEYS}
    others = "".join(f", {name!r}: {value!r}" for name, value in fields.items() if value)
    extensions = ", 'extensions': ..." if _field(route, "extensions") else ""
    payee = ", 'pay_to': ..." if callable(_field(first, "pay_to")) else ""
    return f"{{'price': {written}{payee}{others}{extensions}}}"
