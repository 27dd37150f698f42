"""Finding the route that an operator means."""

from collections.abc import Collection
from difflib import get_close_matches

from ...errors import ConfigError
from ...web.patterns import (
    ANY_METHOD,
    Pattern,
    in_braces,
    parse_pattern,
    read_template,
    segments_of,
)
from ...web.tool_request import TOOL


def name_meant(written: str, names: Collection[str]) -> str | None:
    """As the settings would take it: the method in any case, and parameters under any name and spelling.

    Raises `ConfigError` if it can be no route.
    """
    text = written.strip()
    first, *rest = text.split(None, 1) or [""]
    for name in (text, f"{first.upper()} {''.join(rest)}", f"{TOOL} {text}"):
        if name in names:
            return name
    if first.upper() == TOOL and rest:
        return None
    try:
        wanted = parse_pattern(in_braces(text))
    except ConfigError:
        if text and "/" not in text and any(name.startswith(f"{TOOL} ") for name in names):
            return None
        raise
    alike = (name for name in names if name.startswith(f"{wanted.method} "))
    return next((name for name in alike if wanted.is_same_route(pattern_of(name))), None)


def pattern_of(name: str) -> Pattern:
    try:
        return parse_pattern(name)
    except ConfigError:  # it is priced in code, in a way that settings cannot spell
        method, _, path = name.partition(" ")
        return read_template(method, path)


def on_the_path(path: str, names: Collection[str]) -> list[str]:
    """The routes that take it, under whatever method."""
    asked = Pattern(ANY_METHOD, path, tuple(segments_of(path)), None)
    routes = (name for name in names if not name.startswith(f"{TOOL} "))
    return [name for name in routes if pattern_of(name).overlaps(asked)]


def nearest(written: str, names: Collection[str]) -> list[str]:
    """Those with the same path come first."""
    path = (written.split() or [ANY_METHOD])[-1]
    same_path = [name for name in names if name.partition(" ")[2].rstrip("/") == path.rstrip("/")]
    close = get_close_matches(written.strip(), names, 3, 0.7)
    return list(dict.fromkeys([*same_path, *close]))[:3]
