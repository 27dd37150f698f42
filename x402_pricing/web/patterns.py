"""Route patterns: how they are written, and how they compare."""

import re
from collections.abc import Sequence
from functools import cache, lru_cache
from itertools import takewhile
from typing import NamedTuple, TypeAlias
from urllib.parse import unquote

from ..errors import ConfigError, excerpt

ANY_METHOD = "*"
METHODS = ("GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "TRACE", "QUERY")
_PARAMETER = re.compile(r"([^{}*]*)\{([A-Za-z_]\w*)(?::(\w+))?\}([^{}*]*)")
_PLACEHOLDER = re.compile(r"\{(\w+)(?::(\w+))?\}")


class Parameter(NamedTuple):
    name: str
    prefix: str = ""
    suffix: str = ""
    spans: bool = False  # it takes one segment or more


Segment: TypeAlias = str | Parameter
_STAR = Parameter("*", spans=True)


class Pattern(NamedTuple):
    method: str
    path: str
    segments: tuple[Segment, ...]
    rest: str | None  # the name under which a trailing wildcard shows in params

    @property
    def names(self) -> list[str]:
        named = [segment.name for segment in self.segments if isinstance(segment, Parameter)]
        return [*named, self.rest] if self.rest else named

    @property
    def labels(self) -> list[str]:
        """The names as `template` has them."""
        return [_label(name) for name in self.names]

    @property
    def wildcards(self) -> list[str]:
        """The names whose values may hold slashes."""
        named = [s.name for s in self.segments if isinstance(s, Parameter) and s.spans]
        return [*named, self.rest] if self.rest else named

    @property
    def template(self) -> str:
        """The path as OpenAPI writes it."""
        parts = [
            s if isinstance(s, str) else f"{s.prefix}{{{_label(s.name)}}}{s.suffix}"
            for s in self.segments
        ]
        if self.rest:
            return "/" + "/".join([*parts, f"{{{_label(self.rest)}}}"])
        return "/" + "/".join(parts) + ("/" if parts and self.path.endswith("/") else "")

    def params(self, path: Sequence[str]) -> dict[str, str]:
        """`path` must match."""
        params, start = {}, 0
        for index, wanted in enumerate(self.segments):
            end = start + 1
            if isinstance(wanted, Parameter):
                if wanted.spans:
                    end = self._end_of_span(index, path, start)
                text = "/".join(path[start:end])
                params[wanted.name] = text[len(wanted.prefix) : len(text) - len(wanted.suffix)]
            start = end
        if self.rest:
            params[self.rest] = "/".join(path[start:])
        return params

    def _end_of_span(self, index: int, path: Sequence[str], start: int) -> int:
        """A wildcard takes as little as it can."""
        later = self.segments[index + 1 :]
        run = list(takewhile(lambda segment: not _spans(segment), later))
        if len(run) == len(later) and not self.rest:
            return len(path) - len(run)
        ends = range(start + 1, len(path) + 1)
        return next(
            end for end in ends if all(map(_segment_covers, run, path[end : end + len(run)]))
        )

    def has_parameter(self, name: object) -> bool:
        # A framework's route may have several in one segment, of which a pattern keeps the first.
        return name in self.names or f"{{{name}}}" in self.path or f"{{{name}:" in self.path

    def covers(self, other: "Pattern") -> bool:
        """Whether every request that matches `other` matches this pattern too."""
        if not self._takes(other.method) or self._begins_unlike(other):
            return False

        @cache
        def covers_from(mine: int, theirs: int) -> bool:
            if mine == len(self.segments):
                return bool(self.rest) or (theirs == len(other.segments) and not other.rest)
            if theirs == len(other.segments):
                return False
            if _spans(self.segments[mine]):
                return covers_from(mine + 1, theirs + 1) or covers_from(mine, theirs + 1)
            is_covered = _segment_covers(self.segments[mine], other.segments[theirs])
            return is_covered and covers_from(mine + 1, theirs + 1)

        return covers_from(0, 0)

    def overlaps(self, other: "Pattern") -> bool:
        """Whether some request matches both."""
        if not (self._takes(other.method) or other._takes(self.method)) or self._begins_unlike(
            other
        ):
            return False
        ours, theirs = self._unrolled(), other._unrolled()

        @cache
        def meet_from(mine: int, yours: int) -> bool:
            if mine == len(ours) or yours == len(theirs):
                return not any(ours[mine:] + theirs[yours:])
            one, another = ours[mine], theirs[yours]
            if one is None or another is None:
                return meet_from(mine + 1, yours) or meet_from(mine, yours + 1)
            return _segments_overlap(one, another) and meet_from(mine + 1, yours + 1)

        return meet_from(0, 0)

    def _unrolled(self) -> list[Segment | None]:
        """Each stands for one segment, but None for any number of them."""
        parts: list[Segment | None] = []
        for segment in self.segments:
            parts += [Parameter(""), None] if _spans(segment) else [segment]
        return [*parts, None] if self.rest else parts

    def is_same_route(self, other: "Pattern") -> bool:
        """Whether their paths differ only in the names of parameters, and they share a method."""
        mine, theirs = self._replace(method=ANY_METHOD), other._replace(method=ANY_METHOD)
        return self.overlaps(other) and mine.covers(theirs) and theirs.covers(mine)

    def _takes(self, method: str) -> bool:
        return self.method in (ANY_METHOD, method) or (self.method, method) == ("GET", "HEAD")

    def _begins_unlike(self, other: "Pattern") -> bool:
        """The quick answer for most pairs in a long list of routes."""
        for mine, theirs in zip(self.segments, other.segments, strict=False):
            if not (isinstance(mine, str) and isinstance(theirs, str)):
                return False
            if mine != theirs:
                return True
        return False


def _label(name: str) -> str:
    """A parameter's name where a star cannot stand, as in OpenAPI."""
    return name.replace("*", "path")


def _spans(segment: Segment) -> bool:
    return isinstance(segment, Parameter) and segment.spans


def _segment_covers(mine: Segment, theirs: Segment) -> bool:
    if isinstance(mine, str):
        return mine == theirs
    if isinstance(theirs, str):
        return fits(mine.prefix, mine.suffix, theirs)
    has_my_ends = theirs.prefix.startswith(mine.prefix) and theirs.suffix.endswith(mine.suffix)
    return has_my_ends and not theirs.spans


def _segments_overlap(one: Segment, another: Segment) -> bool:
    if isinstance(one, str):
        return _segment_covers(another, one)
    if isinstance(another, str):
        return _segment_covers(one, another)
    begin_alike = one.prefix.startswith(another.prefix) or another.prefix.startswith(one.prefix)
    return begin_alike and (
        one.suffix.endswith(another.suffix) or another.suffix.endswith(one.suffix)
    )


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
    segments = [_read_segment(text, key) for text in segments_of(path)]
    _number_stars(segments)
    pattern = _with_rest(method, path, segments)
    if len(set(pattern.names)) != len(pattern.names):
        raise ConfigError(f"{excerpt(key)} names a parameter twice; rename one")
    return pattern


def segments_of(path: str) -> list[str]:
    """Doubled and trailing slashes make no difference."""
    return [segment for segment in path.split("/") if segment]


def read_template(method: str, path: str) -> Pattern:
    """A framework's route, with `{name}` and `{name:path}`. What we cannot spell is widened."""
    segments: list[Segment] = []
    for text in segments_of(path):
        found = list(_PLACEHOLDER.finditer(text))
        if not found:
            segments.append(text)
        elif any(placeholder[2] == "path" for placeholder in found):
            segments.append(Parameter(found[0][1], spans=True))
        else:
            segments.append(
                Parameter(found[0][1], text[: found[0].start()], text[found[-1].end() :])
            )
    return _with_rest(method, path, segments)


def _with_rest(method: str, path: str, segments: list[Segment]) -> Pattern:
    last = segments[-1] if segments else ""
    if isinstance(last, Parameter) and last.spans:
        return Pattern(method, path, tuple(segments[:-1]), last.name)
    return Pattern(method, path, tuple(segments), None)


def _number_stars(segments: list[Segment]) -> None:
    """Several stars are named `*1`, `*2` and so on."""
    places = [place for place, segment in enumerate(segments) if segment == _STAR]
    if len(places) > 1:
        for number, place in enumerate(places, 1):
            segments[place] = _STAR._replace(name=f"*{number}")


def _read_segment(text: str, key: str) -> Segment:
    if text == "*":
        return _STAR
    if braces := _PARAMETER.fullmatch(text):
        prefix, name, converter, suffix = braces.groups()
        if converter != "path":
            return Parameter(name, prefix, suffix)
        if not (prefix or suffix):
            return Parameter(name, spans=True)
    if text.startswith(":") and text[1:].isidentifier():
        return Parameter(text[1:])
    if text.startswith(":") or set(text) & set("{}*<>[]"):
        raise ConfigError(
            f"cannot read {excerpt(text)} in {excerpt(key)}; write :name, {{name}} or a * between slashes"
        )
    return unquote(text)


@lru_cache(maxsize=1024)  # a decorator asks for each request
def in_braces(path: str) -> str:
    """A path that is written with `<converter:name>`, as in Flask and Django."""
    return re.sub(r"<(?:[^>]*:)?(\w+)>", r"{\1}", path)


def with_wildcards(path: str) -> str:
    """The same, but a parameter that takes slashes becomes `{name:path}`."""
    return in_braces(re.sub(r"<path:(\w+)>", r"{\1:path}", path))
