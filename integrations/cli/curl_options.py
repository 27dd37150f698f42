"""A request's headers and body, given as to curl."""

import re
import sys
from pathlib import Path
from typing import Annotated

import typer

from x402_pricing.errors import ConfigError

HeaderOption = Annotated[
    list[str] | None,
    typer.Option("--header", "-H", metavar="HEADER", help='"Name: value"; may be repeated.'),
]
_HEADER = re.compile(r"\s*([\w!#$%&'*+.^`|~-]+)\s*:([^\r\n\0]*)", re.ASCII)


def read_body(text: str) -> bytes:
    """`@FILE` is that file's bytes, and `@-` the standard input's."""
    if not text.startswith("@"):
        return text.encode("utf-8", "surrogateescape")
    if text == "@-":
        return sys.stdin.buffer.read()
    try:
        return Path(text[1:]).read_bytes()
    except OSError as error:
        raise ConfigError(f"cannot read {text[1:]} ({error.strerror}); check the path") from None


def read_headers(texts: list[str] | None, body: bytes) -> list[tuple[str, str]]:
    """With a content type for the body, if none is given. curl would call even JSON a form."""
    headers = []
    for text in texts or ():
        found = _HEADER.fullmatch(text)
        if found is None:
            raise ConfigError('write a header on one line, as "Name: value"')
        headers.append((found[1], found[2].strip()))
    if body and all(name.lower() != "content-type" for name, _ in headers):
        is_json = body.removeprefix(b"\xef\xbb\xbf").lstrip().startswith((b"{", b"["))
        kind = "application/json" if is_json else "application/x-www-form-urlencoded"
        headers.append(("content-type", kind))
    return headers
