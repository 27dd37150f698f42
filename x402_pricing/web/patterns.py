"""Route patterns: how they are written, and how they compare."""

import re
from typing import NamedTuple
from urllib.parse import unquote

from ..errors import ConfigError, excerpt

ANY_METHOD = "*"
METHODS = ("GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "TRACE", "QUERY")
_PARAMETER = re.compile(r"([^{}*]*)\{([A-Za-z_]\w*)(?::(\w+))?\}([^{}*]*)")


class Parameter(NamedTuple):
    name: str
    prefix: str = ""
    suffix: str = ""


class Pattern(NamedTuple):
    method: str
    path: str
    segments: tuple[str | Parameter, ...]
    rest: str | None  # the name under which a trailing wildcard shows in params

    @property
    def names(self) -> list[str]:
        named = [segment.name for segment in self.segments if isinstance(segment, Parameter)]
        return [*named, self.rest] if self.rest else named

    @property
    def template(self) -> str:
        """The path as OpenAPI writes it."""
        parts = [
            s if isinstance(s, str) else f"{s.prefix}{{{s.name}}}{s.suffix}" for s in self.segments
        ]
        if self.rest:
            return "/" + "/".join([*parts, "{path}" if self.rest == "*" else f"{{{self.rest}}}"])
        return "/" + "/".join(parts) + ("/" if parts and self.path.endswith("/") else "")

    def params(self, path: list[str]) -> dict[str, str]:
        """`path` must match."""
        params = {
            wanted.name: text[len(wanted.prefix) : len(text) - len(wanted.suffix)]
            for wanted, text in zip(self.segments, path, strict=False)
            if isinstance(wanted, Parameter)
        }
        if self.rest:
            params[self.rest] = "/".join(path[len(self.segments) :])
        return params

    def covers(self, other: "Pattern") -> bool:
        """Whether every request that matches `other` matches this pattern too."""
        head_as_get = self.method == "GET" and other.method == "HEAD"
        if self.method not in (ANY_METHOD, other.method) and not head_as_get:
            return False
        if len(self.segments) > len(other.segments):
            return False
        if not self.rest and (other.rest or len(self.segments) != len(other.segments)):
            return False
        return all(map(_segment_covers, self.segments, other.segments))


def _segment_covers(mine: str | Parameter, theirs: str | Parameter) -> bool:
    if isinstance(mine, str):
        return mine == theirs
    if isinstance(theirs, str):
        return fits(mine.prefix, mine.suffix, theirs)
    return theirs.prefix.startswith(mine.prefix) and theirs.suffix.endswith(mine.suffix)


def fits(prefix: str, suffix: str, text: str) -> bool:
    return (
        len(text) > len(prefix) + len(suffix) and text.startswith(prefix) and text.endswith(suffix)
    )


def parse_pattern(key: str) -> Pattern:
    words = key.split(None, 1)
    method, path = (
        (words[0].upper(), words[1].strip()) if len(words) == 2 else (ANY_METHOD, key.strip())
    )
    if (
        method not in (*METHODS, ANY_METHOD)
        or not path.startswith("/")
        or "?" in path
        or "#" in path
    ):
        raise ConfigError(
            f'{excerpt(key)} is not a route; write "METHOD /path", such as "GET /data/:id" or "* /api/*"'
        )
    segments: list[str | Parameter] = []
    rest = None
    for text in filter(None, path.split("/")):
        braces = _PARAMETER.fullmatch(text)
        if rest:
            raise ConfigError(
                f"a wildcard can only end a route; in {excerpt(key)} use :name for one segment"
            )
        if text == "*":
            rest = "*"
        elif braces and braces[3] == "path" and not (braces[1] or braces[4]):
            rest = braces[2]
        elif braces and braces[3] != "path":
            segments.append(Parameter(braces[2], braces[1], braces[4]))
        elif text.startswith(":") and text[1:].isidentifier():
            segments.append(Parameter(text[1:]))
        elif text.startswith(":") or set(text) & set("{}*<>[]"):
            raise ConfigError(
                f"cannot read {excerpt(text)} in {excerpt(key)}; write :name, {{name}} or a final /*"
            )
        else:
            segments.append(unquote(text))
    pattern = Pattern(method, path, tuple(segments), rest)
    if len(set(pattern.names)) != len(pattern.names):
        raise ConfigError(f"{excerpt(key)} names a parameter twice; rename one")
    return pattern
