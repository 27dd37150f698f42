"""Write what comes from the definition of the settings: the types of the keywords, and the manual's tables."""

import json
import re
import subprocess
import sys
import textwrap
from collections.abc import Callable, Iterator
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin

from x402_pricing.config.definition import Key, as_written, keys_of_model
from x402_pricing.config.json_schema import price_keys
from x402_pricing.config.schema import FacilitatorSection, Root, RouteSection, Section
from x402_pricing.config.sources import ENVIRONMENT

ROOT = Path(__file__).parents[1]
KEYWORDS, PAGE = ROOT / "x402_pricing/keywords.py", ROOT / "docs/settings.md"

_HEAD = '''\
"""The keywords that integrations take, as types for editors and type checkers.

Do not edit: `make generate` writes this from `config/schema.py`.
"""

from collections.abc import Callable, Mapping, Sequence
from datetime import timedelta
from os import PathLike
from typing import Any, Literal, Required, TypeAlias, TypedDict

from .payment import Payment
from .prices.base import Price
from .prices.kinds.match import Rule
from .prices.spelling import PriceLike
from .protocol.facilitator.client_interface import FacilitatorClient
from .values.money import Money
from .web.price_request import PriceRequest
'''
_ALIASES = {"Money": "Money", "Price": "PriceLike", "Route": "RouteLike"}
_OF_THE_GATEWAY = ("upstreams", "gateway")


def is_section(kind: object) -> bool:
    return isinstance(kind, type) and issubclass(kind, Section)


def sections_in(annotation: Any) -> Iterator[type[Section]]:
    written, form = as_written(annotation)
    if is_section(written):
        yield written
    elif form is None and get_origin(written) is not Literal:
        for argument in get_args(written):
            yield from sections_in(argument)


def type_options(annotation: Any) -> list[str]:
    """The members of its union, as Python."""
    written, form = as_written(annotation)
    origin, arguments = get_origin(written), get_args(written)
    if form in _ALIASES:
        return [_ALIASES[form]]
    if origin in (Union, UnionType):
        return [option for argument in arguments for option in type_options(argument)]
    if origin is Literal:
        return [f"Literal{list(arguments)}"]
    if origin is Callable:
        taken = ", ".join(map(type_text, arguments[0]))
        return [f"Callable[[{taken}], {type_text(arguments[1])}]"]
    if origin:
        name = {dict: "Mapping", list: "Sequence"}.get(origin, origin.__name__)
        return [f"{name}[{', '.join(map(type_text, arguments))}]"]
    if written is NoneType:
        return ["None"]
    return [f"{written.__name__}Keys" if is_section(written) else written.__name__]


def type_text(annotation: Any, *more: str) -> str:
    return " | ".join(dict.fromkeys([*type_options(annotation), *more]))


def with_aliases(section: type[Section]) -> list[Key]:
    keys = {key.name: key for key in keys_of_model(section)}
    aliases = [
        Key(alias, keys[name].type, f"Another name for `{name}`")
        for alias, name in section.aliases.items()
    ]
    return [*keys.values(), *aliases]


def typed_dict(name: str, keys: list[Key], base: str = "TypedDict") -> str:
    lines = [f"class {name}({base}, total=False):"]
    for key in keys:
        kind = (
            f"Required[{type_text(key.type)}]" if key.is_required else type_text(key.type, "None")
        )
        lines.append(f"    {key.name}: {kind}")
        if key.meaning:
            default = default_of(key)
            text = key.plain_meaning.removesuffix(".") + "."
            text += f" Default: {default}." if default not in ("", "required") else ""
            indents = {"initial_indent": "    ", "subsequent_indent": "    "}
            lines += textwrap.wrap(f'"""{text}"""', 110, **indents)
    return "\n".join(lines)


def nested_dicts(section: type[Section], done: set[type[Section]]) -> Iterator[str]:
    """Each before the one that holds it."""
    for key in keys_of_model(section):
        for inner in sections_in(key.type):
            if inner not in done:
                done.add(inner)
                yield from nested_dicts(inner, done)
                yield typed_dict(f"{inner.__name__}Keys", with_aliases(inner))


def keywords_module() -> str:
    route, root, done = with_aliases(RouteSection), with_aliases(Root), set()
    of_prices = {name for keys in price_keys().values() for name in keys}
    as_a_price = [Key(name, object, "") for name in sorted(of_prices - {k.name for k in route})]
    parts = [
        _HEAD,
        *nested_dicts(RouteSection, done),
        typed_dict("RouteKeys", [key for key in route if key.name != "price"]),
        "# A route's mapping may also be just a price, as a file spells it.\n"
        + typed_dict(
            "Route", [key for key in route if key.name == "price"] + as_a_price, "RouteKeys"
        ),
        "RouteLike: TypeAlias = Price | Money | Callable[[PriceRequest], object] | Route | None",
        *nested_dicts(Root, done),
        typed_dict("HttpSettingKeys", [key for key in root if key.name != "tools"]),
        typed_dict("SettingKeys", [key for key in root if key.name == "tools"], "HttpSettingKeys"),
    ]
    formatter = [sys.executable, "-m", "ruff", "format", "--stdin-filename", KEYWORDS]
    source = "\n\n\n".join(parts).replace("object | None", "object")
    return subprocess.check_output(formatter, input=source, text=True, cwd=ROOT)


def default_of(key: Key) -> str:
    if key.is_required or key.default_in_words:
        return key.default_in_words or "required"
    if key.default in (None, [], {}):
        return ""
    return f"`{key.default if isinstance(key.default, str) else json.dumps(key.default)}`"


def rows(keys: list[Key], done: set[type[Section]], prefix: str = "") -> Iterator[str]:
    """A section's keys are listed under the first key that takes it."""
    for key in keys:
        yield f"| `{prefix}{key.name}` | {default_of(key)} | {key.meaning} |"
        by_name = ".NAME" if get_origin(key.type) is dict else ""
        is_facilitator = key.name == "facilitator"
        for inner in [FacilitatorSection] if is_facilitator else sections_in(key.type):
            if inner not in done:
                done.add(inner)
                yield from rows(with_aliases(inner), done, f"{prefix}{key.name}{by_name}.")


def settings_page() -> str:
    root, done = with_aliases(Root), set()
    tables = {
        "settings": [key for key in root if key.name not in _OF_THE_GATEWAY],
        "route keys": with_aliases(RouteSection),
        "gateway": [key for key in root if key.name in _OF_THE_GATEWAY],
    }
    texts = {
        name: "\n".join(["| Key | Default | Meaning |", "|---|---|---|", *rows(keys, done)])
        for name, keys in tables.items()
    }
    texts["environment"] = "\n".join(
        [
            "| Variable | Key |",
            "|---|---|",
            *(
                f"| `X402_{name}` | `{Root.aliases.get(name.lower(), name.lower())}` |"
                for name in ENVIRONMENT
            ),
        ]
    )
    return re.sub(
        r"(<!-- make generate: ([a-z ]+) -->\n).*?(<!-- end -->)",
        lambda found: f"{found[1]}\n{texts[found[2]].replace('|  |', '| |')}\n\n{found[3]}",
        PAGE.read_text("utf-8"),
        flags=re.DOTALL,
    )


def generated() -> dict[Path, str]:
    return {KEYWORDS: keywords_module(), PAGE: settings_page()}


if __name__ == "__main__":
    for path, text in generated().items():
        path.write_text(text, "utf-8")
