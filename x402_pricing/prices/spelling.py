"""From what a seller wrote to a price: an amount, a function, or a mapping as a file spells it.

In a file, a price stands under the name of its kind, with its Python arguments as keys. Each kind
registers its own spelling here, so this module imports none of them.

`folder` is where the settings came from. Without one, as for a function's answer, no code may be named.
"""

import inspect
from collections.abc import Callable, Container, Mapping, Sequence
from functools import lru_cache, wraps
from pathlib import Path
from typing import Annotated, Any, ParamSpec, TypeAlias, TypeVar, cast

from ..documents.functions import read_function
from ..documents.keys import as_list, as_mapping, fold, read_keys
from ..errors import ConfigError, under
from ..values.bare_numbers import money_in_doubt
from ..values.money import Money, parse_money
from ..web.price_request import PriceRequest
from .base import Price
from .fixed import Fixed

PriceLike: TypeAlias = Annotated[
    Price | Money | Callable[[PriceRequest], object] | Mapping[str, Any], "Price"
]
Spelling: TypeAlias = Callable[[Mapping[str, object], Path | None], Price]
Builder = TypeVar("Builder", bound=Callable[..., Price])
Item = TypeVar("Item")
Arguments = ParamSpec("Arguments")

_SPELLINGS: dict[str, Spelling] = {}
BUILDERS: dict[str, Callable[..., Price]] = {}  # the kinds that have the usual spelling
_PRICE_ARGUMENTS = ("price", "base", "fallback", "unit", "max", "min")
# What a surge engine's status calls the arguments of `surge`.
_PRINTED = {
    "basePrice": "base",
    "windowSize": "window",
    "bucketSize": "bucket",
    "smoothingAlpha": "alpha",
}
_ALIASES = {
    "unit_price": "price",
    "percentage": "rate",
    "min_charge": "min",
    "max_charge": "max",
    **_PRINTED,
}


def spelling(kind: str) -> Callable[[Spelling], Spelling]:
    """Registers a function that reads the whole mapping in which `kind` is a key."""

    def register(read: Spelling) -> Spelling:
        _SPELLINGS[kind] = read
        return read

    return register


def spelled_by_arguments(builder: Builder) -> Builder:
    """Registers the usual spelling: the builder's name, over its arguments."""
    kind = builder.__name__
    BUILDERS[kind] = builder

    @spelling(kind)
    def read(given: Mapping[str, object], folder: Path | None) -> Price:
        for key in given if len(given) > 1 else ():
            if fold(key) in map(fold, inspect.signature(builder).parameters):
                with under(key):
                    raise ConfigError(f"this is an argument of {kind}; put it under that key")
        arguments = read_keys(given, (kind,))[kind]
        with under(kind):
            return _call(builder, {} if arguments is None else arguments, folder)

    @wraps(builder)
    def build(*args: Any, **given: Any) -> Price:
        price = builder(*args, **given)
        price.written = lambda: {kind: dict(zip(names, args, strict=False)) | given}
        return price

    names = tuple(inspect.signature(builder).parameters)
    return cast(Builder, build)


def taking_printed_names(builder: Callable[Arguments, Price]) -> Callable[Arguments, Price]:
    """In Python too, as a file does."""
    proper = {fold(printed): name for printed, name in _PRINTED.items()}

    @wraps(builder)
    def build(*args: Any, **given: Any) -> Price:
        renamed = {proper.get(fold(key), key): value for key, value in given.items()}
        if len(renamed) < len(given):
            raise ConfigError(f"two of {', '.join(given)} are the same argument; keep one")
        return builder(*args, **renamed)

    return build


def kinds_named(given: Mapping[str, object]) -> list[str]:
    keys = {fold(key) for key in given}
    return [kind for kind in _SPELLINGS if fold(kind) in keys]


def as_price(value: object, folder: Path | None = None) -> Price:
    if isinstance(value, str):
        return _written(value)
    if isinstance(value, Price):
        return value
    if isinstance(value, Mapping):
        return _read_mapping(value, folder)
    if callable(value):
        return _SPELLINGS["fn"]({"fn": value}, folder)
    price = Fixed(parse_money(value))
    return price.doubting(money_in_doubt("the price", value)) if type(value) is int else price


def price_at(key: str, value: object) -> Price:
    with under(key):
        return as_price(value)


@lru_cache(maxsize=256)
def _written(text: str) -> Fixed:
    return Fixed(parse_money(text))


def _read_mapping(given: Mapping[str, object], folder: Path | None) -> Price:
    kinds = kinds_named(given)
    if len(kinds) != 1:
        every_kind = sorted(_SPELLINGS)
        read_keys(given, every_kind)  # names a misspelled key, if that is the cause
        raise ConfigError(f"a price has exactly one kind; use one of {', '.join(every_kind)}")
    price = _SPELLINGS[kinds[0]](given, folder)
    price.written = lambda: given
    return price


def read_choice(
    builder: Callable[..., Price],
    items_key: str,
    read_items: Callable[[object, Path | None], Sequence[object]],
    given: Mapping[str, object],
    folder: Path | None,
) -> Price:
    """Either `{match: [...], fallback: ...}` or `{match: {rules: [...], fallback: ...}}`."""
    kind = builder.__name__
    _, *others = inspect.signature(builder).parameters
    fields = read_keys(given, (kind, *others))
    items = fields.pop(kind)
    if isinstance(items, Mapping):
        with under(kind):
            allowed = (items_key, *(name for name in others if name not in fields))
            inner = read_keys(items, allowed, required=(items_key,))
            flattened = {kind: inner.pop(items_key), **fields, **inner}
            return read_choice(builder, items_key, read_items, flattened, folder)
    with under(kind):
        branches = read_items(items, folder)
    return builder(*branches, **read_arguments(fields, folder))


def read_each(
    builder: Callable[..., Item], built: type[Item], items: object, folder: Path | None
) -> list[Item]:
    """Each item is the arguments of `builder`, or is already `built`."""
    found = []
    for index, item in enumerate(as_list(items)):
        with under(index):
            found.append(
                item if isinstance(item, built) else _call(builder, as_mapping(item), folder)
            )
    return found


def _call(builder: Callable[..., Item], given: object, folder: Path | None) -> Item:
    parameters = inspect.signature(builder).parameters
    if not isinstance(given, Mapping):  # `surge: "$0.01"` gives the first argument
        given = {next(iter(parameters)): given}
    required = [
        name for name, parameter in parameters.items() if parameter.default is parameter.empty
    ]
    fields = read_keys(given, parameters, aliases_among(parameters), required)
    return builder(**read_arguments(fields, folder))


def aliases_among(arguments: Container[str]) -> dict[str, str]:
    return {alias: name for alias, name in _ALIASES.items() if name in arguments}


def read_arguments(fields: dict[str, Any], folder: Path | None) -> dict[str, Any]:
    """Without the empty ones, and with the prices and functions among them read."""
    arguments = {name: value for name, value in fields.items() if value is not None}
    for name, value in arguments.items():
        with under(name):
            if name == "quantity" and isinstance(value, Mapping):
                arguments[name] = read_function(value, folder)
            elif name in _PRICE_ARGUMENTS and isinstance(value, Mapping):
                arguments[name] = as_price(value, folder)
    return arguments
