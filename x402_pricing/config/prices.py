"""Prices as a file spells them: each under its own name, with its Python arguments as keys."""

import importlib
import importlib.util
import inspect
import sys
from collections.abc import Callable, Mapping
from hashlib import sha256
from pathlib import Path
from typing import Any

from ..documents.keys import as_list, as_mapping, fold, read_keys
from ..errors import ConfigError, excerpt, under
from ..prices.base import Function, Price, as_price
from ..prices.managed import Managed
from ..prices.match import Rule, match, when
from ..prices.metered import metered
from ..prices.quantity import graduated, per_unit, percentage, volume
from ..prices.schedule import schedule, window
from ..prices.surge import surge
from ..prices.terms import access_pass, tab
from ..prices.tokens import tokens

_BUILDERS: tuple[Callable[..., Price], ...] = (
    *(surge, per_unit, volume, graduated, percentage),
    *(metered, tokens, access_pass, tab),
)
_KINDS = {builder.__name__: builder for builder in _BUILDERS}
PRICE_KINDS = (*_KINDS, "match", "schedule", "fn", "metric", "fee")
_PRICE_ARGUMENTS = ("price", "base", "fallback", "unit", "max", "min")
_ALIASES = {"unit_price": "price", "percentage": "rate", "min_charge": "min", "max_charge": "max"}


def read_price(value: object, folder: Path | None) -> Price:
    """`folder` is where the settings came from. Without one, as for a function's answer, no code may be named."""
    if not isinstance(value, Mapping):
        return as_price(value)
    kinds = [name for name in PRICE_KINDS if fold(name) in map(fold, value)]
    if len(kinds) != 1:
        read_keys(value, PRICE_KINDS)
        raise ConfigError(f"a price has exactly one kind; use one of {', '.join(PRICE_KINDS)}")
    kind = kinds[0]
    if kind == "fn":
        fields = read_keys(value, ("fn", "min", "max"))
        with under("fn"):
            fields["fn"] = read_function(fields["fn"], folder)
        return Function(**fields)
    if kind in ("metric", "fee"):
        return Managed(**_arguments(read_keys(value, ("metric", "fee", "quantity")), folder))
    if kind in ("match", "schedule"):
        return _read_list(kind, read_keys(value, (kind, "fallback")), folder)
    arguments = read_keys(value, (kind,))[kind]
    with under(kind):
        built: Price = _call(_KINDS[kind], {} if arguments is None else arguments, folder)
        return built


def _read_list(kind: str, fields: dict[str, Any], folder: Path | None) -> Price:
    """Either `{match: [...], fallback: ...}` or `{match: {rules: [...], fallback: ...}}`."""
    items = fields.pop(kind)
    if isinstance(items, Mapping):
        key = "rules" if kind == "match" else "windows"
        with under(kind):
            inner = read_keys(items, (key,) if fields else (key, "fallback"), required=(key,))
            return _read_list(kind, {kind: inner.pop(key), **fields, **inner}, folder)
    with under(kind):
        parts = read_rules(items, folder) if kind == "match" else _each(window, items, folder)
    build: Callable[..., Price] = match if kind == "match" else schedule
    return build(*parts, **_arguments(fields, folder))


def read_rules(items: object, folder: Path | None) -> list[Rule]:
    return _each(when, items, folder)


def _each(builder: Callable[..., Any], items: object, folder: Path | None) -> list[Any]:
    built = []
    for index, item in enumerate(as_list(items)):
        with under(index):
            built.append(item if isinstance(item, Rule | tuple) else _call(builder, as_mapping(item), folder))
    return built


def _call(builder: Callable[..., Any], given: object, folder: Path | None) -> Any:
    parameters = inspect.signature(builder).parameters
    if not isinstance(given, Mapping):  # `surge: "$0.01"` gives the first argument
        given = {next(iter(parameters)): given}
    required = [name for name, parameter in parameters.items() if parameter.default is parameter.empty]
    aliases = {alias: name for alias, name in _ALIASES.items() if name in parameters}
    return builder(**_arguments(read_keys(given, parameters, aliases, required), folder))


def _arguments(fields: dict[str, Any], folder: Path | None) -> dict[str, Any]:
    arguments = {name: value for name, value in fields.items() if value is not None}
    for name, value in arguments.items():
        with under(name):
            if name == "quantity" and isinstance(value, Mapping):
                arguments[name] = read_function(value, folder)
            elif name in _PRICE_ARGUMENTS and isinstance(value, Mapping):
                arguments[name] = read_price(value, folder)
    return arguments


def read_function(value: object, folder: Path | None) -> Callable[..., Any]:
    """A callable, `file.py:name` or `package.module:name`, bare or under `fn`."""
    if isinstance(value, Mapping):
        value = read_keys(value, ("fn",), required=("fn",))["fn"]
    if callable(value):
        return value
    if folder is None:
        raise ConfigError("only the settings may name a function by its path; pass the function itself")
    where, colon, name = str(value).strip().rpartition(":")
    if (where if colon else name).lower().endswith((".ts", ".js", ".mjs")):
        raise ConfigError(f"TypeScript functions are not supported; rewrite {excerpt(value)} as file.py:name")
    if not where or not name.isidentifier():
        raise ConfigError(f'{excerpt(value)} names no function; write "file.py:name" or "package.module:name"')
    try:
        module = _load_file(folder / where.replace("\\", "/")) if where.endswith(".py") else _load_module(where, folder)
    except Exception as error:
        raise ConfigError(f"cannot load {where}: {type(error).__name__}: {error}") from error
    function: Callable[..., Any] | None = getattr(module, name, None)
    if not callable(function):
        raise ConfigError(f"{where} has no function {name}; check the name")
    return function


def _load_module(name: str, folder: Path) -> object:
    """A console script does not have the working folder on its path, so the configuration's is tried last."""
    if importlib.util.find_spec(name.partition(".")[0]) is None:
        sys.path.append(str(folder.resolve()))
    return importlib.import_module(name)


def _load_file(path: Path) -> object:
    """Once for each version of a file, so that its functions share its globals."""
    name = f"x402_pricing_user_{sha256(bytes(path.resolve()) + path.read_bytes()).hexdigest()[:16]}"
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec and spec.loader  # a .py file always has both
        sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(sys.modules[name])
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]
