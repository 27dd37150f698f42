"""Route patterns, and an index that finds the route of a request however its path is spelled."""

import re
from collections.abc import Iterator
from typing import Generic, NamedTuple, TypeVar
from urllib.parse import unquote

from ..errors import ConfigError, RequestError, excerpt

ANY_METHOD = "*"
METHODS = ("GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "TRACE", "QUERY")
_PARAMETER = re.compile(r"([^{}*]*)\{([A-Za-z_]\w*)(?::(\w+))?\}([^{}*]*)")
_DISGUISED = re.compile(r"[%\\\n]|/\.\.?(?:/|$)").search

T = TypeVar("T")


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
        return _fits(mine.prefix, mine.suffix, theirs)
    return theirs.prefix.startswith(mine.prefix) and theirs.suffix.endswith(mine.suffix)


def _fits(prefix: str, suffix: str, text: str) -> bool:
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


class _Declared(NamedTuple, Generic[T]):
    position: int
    pattern: Pattern
    value: T


class _Node(Generic[T]):
    def __init__(self) -> None:
        self.literals: dict[str, _Node[T]] = {}
        self.parameters: dict[tuple[str, str], _Node[T]] = {}
        self.ends: dict[str, _Declared[T]] = {}
        self.rests: dict[str, _Declared[T]] = {}


class RouteIndex(Generic[T]):
    """A tree of path segments: a look-up costs the length of the path, not the number of routes."""

    def __init__(self) -> None:
        self._root: _Node[T] = _Node()
        self._count = 0
        self._literal_paths: set[str] = set()
        self._known: dict[tuple[str, str], _Declared[T]] = {}

    def add(self, pattern: Pattern, value: T) -> None:
        node = self._root
        for segment in pattern.segments:
            if isinstance(segment, str):
                node = node.literals.setdefault(segment, _Node())
            else:
                node = node.parameters.setdefault((segment.prefix, segment.suffix), _Node())
        for method in ("GET", "HEAD") if pattern.method == "GET" else (pattern.method,):
            (node.rests if pattern.rest else node.ends).setdefault(
                method, _Declared(self._count, pattern, value)
            )
        self._count += 1
        self._literal_paths.add(pattern.path)

    def find(
        self, method: str, path: str, root: str = "", raw_path: str = ""
    ) -> tuple[T, dict[str, str]] | None:
        """The first declared route that matches, with its parameters. `path` is decoded and follows `root`."""
        known = None if root else self._known.get((method, path))
        if known:
            return known.value, {}
        found = self._find_spelled(method, path, raw_path)
        if root:
            # A mounted app's routes may be written with or without its prefix. A wildcard is the weaker claim.
            whole = self._find_spelled(method, root + path, "")
            if whole and (not found or _vagueness(whole[0].pattern) < _vagueness(found[0].pattern)):
                found = whole
        if not found:
            return None
        declared, segments = found
        params = _params(declared.pattern, segments)
        if not (params or root) and path in self._literal_paths and method in METHODS:
            self._known[method, path] = declared
        return declared.value, params

    def _find_spelled(
        self, method: str, path: str, raw_path: str
    ) -> tuple[_Declared[T], list[str]] | None:
        segments = [segment for segment in path.split("/") if segment]
        declared = self._search(method, segments)
        found = (declared, segments) if declared else None
        if _DISGUISED(path) or "%" in raw_path:
            for reading in _other_readings(path, raw_path):
                other = self._search(method, reading)
                if other and found and other.position != found[0].position:
                    raise RequestError(
                        400,
                        "ambiguous_path",
                        "The path can be read as two routes; spell it plainly.",
                    )
                if other and not found:
                    found = other, reading
        return found

    def _search(self, method: str, segments: list[str]) -> _Declared[T] | None:
        tables = []
        nodes = [self._root]
        for text in segments:
            following = []
            for node in nodes:
                if node.rests:
                    tables.append(node.rests)
                if text in node.literals:
                    following.append(node.literals[text])
                for (prefix, suffix), child in node.parameters.items():
                    if _fits(prefix, suffix, text):
                        following.append(child)
            nodes = following
            if not nodes:
                break
        for node in nodes:
            tables += (node.ends, node.rests)
        if not tables:
            return None
        matching = [table[key] for table in tables for key in (method, ANY_METHOD) if key in table]
        return min(matching, key=lambda declared: declared.position) if matching else None


def _vagueness(pattern: Pattern) -> tuple[bool, int]:
    return pattern.rest is not None, -len(pattern.segments) if pattern.rest else 0


def _other_readings(path: str, raw_path: str) -> Iterator[list[str]]:
    """How else a router, a file server or an upstream might understand an oddly spelled path."""
    if "%2f" in raw_path.lower():
        yield [unquote(segment) for segment in raw_path.split("/") if segment]
    # A regular expression's $ matches before a final newline, so some routers take "/paid\n" for "/paid".
    yield [segment for segment in path.removesuffix("\n").split("/") if segment]
    for text in (path, unquote(path).replace("\\", "/")):
        resolved: list[str] = []
        for segment in text.split("/"):
            if segment == "..":
                del resolved[-1:]
            elif segment not in ("", "."):
                resolved.append(segment)
        yield resolved


def _params(pattern: Pattern, segments: list[str]) -> dict[str, str]:
    params = {
        wanted.name: text[len(wanted.prefix) : len(text) - len(wanted.suffix)]
        for wanted, text in zip(pattern.segments, segments, strict=False)
        if isinstance(wanted, Parameter)
    }
    if pattern.rest:
        params[pattern.rest] = "/".join(segments[len(pattern.segments) :])
    return params
