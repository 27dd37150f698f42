"""Where a route's requests go, with every value from the buyer kept inside its own segment."""

import re
from collections.abc import Mapping
from urllib.parse import quote, unquote_plus, urlsplit

from x402_pricing.errors import ConfigError, RequestError, excerpt
from x402_pricing.shop.for_operators import Upstream
from x402_pricing.shop.for_web import Pattern, RequestReader

_PLACEHOLDER = re.compile(r"\$\{([^}]*)\}")


class Target:
    def __init__(self, pattern: Pattern, upstream: Upstream, template: str | None) -> None:
        self._pattern, self._templated = pattern, template is not None
        if template is None:
            parts = (
                s if isinstance(s, str) else f"{s.prefix}${{params.{s.name}}}{s.suffix}"
                for s in pattern.segments
            )
            template = (
                "/".join(["", *parts, *([f"${{params.{pattern.rest}}}"] if pattern.rest else [])])
                or "/"
            )
        if not template.startswith("/"):
            raise ConfigError("a path starts with /")
        for source in _PLACEHOLDER.findall(template):
            root, _, name = source.partition(".")
            if not ((root == "query" and name) or (root == "params" and name in pattern.names)):
                raise ConfigError(
                    f"cannot fill in ${{{source}}}; use ${{query.NAME}} or a parameter of this route"
                )
        base = urlsplit(upstream.url)
        if base.username or base.password:
            raise ConfigError(
                "the upstream's URL holds a password; send it in headers.authorization"
            )
        self._base = f"{base.scheme}://{base.netloc}{base.path.rstrip('/')}"
        self._path, _, own_query = template.partition("?")
        self._query = "&".join(filter(None, (base.query, own_query)))

    def url(self, reader: RequestReader) -> str:
        request = reader.request
        path = _PLACEHOLDER.sub(lambda found: self._in_path(found[1], reader), self._path)
        if not self._templated:
            path = path.rstrip("/") + ("/" if request.path.endswith("/") else "")
        if any(piece and not piece.strip(". ") for piece in re.split(r"/|%2F|%5C|%3B", path)):
            raise RequestError(
                400, "bad_path", "A path value may not be or hold a . or .. segment."
            )
        ours = _PLACEHOLDER.sub(lambda found: _escaped(_value(found[1], reader)), self._query)
        taken = {_key(pair) for pair in ours.split("&")}
        theirs = quote(request.query_string, safe="%&=+,/:@!$'()*[]").split("&")
        query = "&".join(
            filter(None, (ours, *(pair for pair in theirs if _key(pair) not in taken)))
        )
        return f"{self._base}{path}?{query}" if query else self._base + path

    def _in_path(self, source: str, reader: RequestReader) -> str:
        value = _value(source, reader)
        if source.removeprefix("params.") in self._pattern.wildcards:
            return "/".join(map(_escaped, value.split("/")))
        if not value:
            raise RequestError(400, "missing_value", f"{source} is empty; give it a value.")
        return _escaped(value)


def _value(source: str, reader: RequestReader) -> str:
    root, _, name = source.partition(".")
    values: Mapping[str, str] = reader.query() if root == "query" else reader.request.params
    if name not in values:
        raise RequestError(400, "missing_value", f"This route needs the query key {excerpt(name)}.")
    return values[name]


def _escaped(value: str) -> str:
    return quote(value, safe="", errors="replace")


def _key(pair: str) -> str:
    return unquote_plus(pair.partition("=")[0])
