"""Reading a request body as its handler will, and refusing one that could be read in two ways."""

import codecs
import json
from collections.abc import Iterable
from email.message import Message
from email.parser import BytesHeaderParser
from hashlib import blake2b
from operator import itemgetter
from typing import Any, NamedTuple
from urllib.parse import parse_qsl

from ..documents.nesting import TooDeep, load_json
from ..errors import RequestError, excerpt

MAX_FIELDS = 1000
_FORM_CHARSETS = {"utf-8", "ascii", "iso8859-1", "cp1252"}
_JSON_CHARSETS = (
    _FORM_CHARSETS
    | {f"utf-{n}{end}" for n in (16, 32) for end in ("", "-le", "-be")}
    | {"utf-8-sig"}
)
_NOT_JSON = object()
_URLENCODED, _MULTIPART = "application/x-www-form-urlencoded", "multipart/form-data"


class Fields(dict[str, Any]):
    """Named values. Reading one that came with two values is a 400, since frameworks disagree on which counts."""

    def __init__(
        self, pairs: Iterable[tuple[str, object]], what: str, faults: list[RequestError]
    ) -> None:
        self._what, self._faults = what, faults
        self._all: dict[str, list[object]] = {}
        for name, value in pairs:
            self._all.setdefault(name, []).append(value)
        super().__init__((name, values[0]) for name, values in self._all.items())

    def __getitem__(self, name: str) -> object:
        values = self._all[name]
        if values.count(values[0]) != len(values) > 1:
            self._faults.append(repeated(self._what, name))
            raise self._faults[-1]
        return values[0]

    def __iter__(self) -> Any:
        return iter(self._all)  # overriding this makes dict(fields) go through __getitem__

    def get(self, name: str, default: object = None) -> object:
        return self[name] if name in self._all else default

    def items(self) -> Any:
        return dict(self).items()

    def values(self) -> Any:
        return dict(self).values()

    def getlist(self, name: str) -> list[object]:
        return list(self._all.get(name, ()))


class _Part(NamedTuple):
    name: str
    value: object  # as a price sees it
    headers: list[tuple[str, str]]  # beside its Content-Disposition
    content: bytes


def repeated(what: str, name: str) -> RequestError:
    return RequestError(
        400, "ambiguous_request", f"The {what} {excerpt(name)} has different values; send it once."
    )


def parse_pairs(text: str, charset: str = "utf-8") -> list[tuple[str, str]]:
    try:
        return parse_qsl(text, keep_blank_values=True, encoding=charset, max_num_fields=MAX_FIELDS)
    except ValueError:
        raise _malformed(f"it has more than {MAX_FIELDS} fields") from None


def parse_body(raw: bytes, content_type: str, strict: bool, faults: list[RequestError]) -> object:
    """JSON, else form fields, else `{}`. `strict` is for a body that another program's parser will read."""
    if not raw:
        return {}
    kind, options = media_type_of(content_type), _options(content_type)
    document = _json(raw, _charset(options, _JSON_CHARSETS), strict)
    if document is not _NOT_JSON:
        if not (kind == _URLENCODED and b"&" in raw):
            return document
        # Both JSON and a form: a field that the two readings disagree on must not set the price.
        hidden = parse_pairs(raw.decode("utf-8", "replace"))[1:]
        if not isinstance(document, dict):
            raise _malformed("it reads both as JSON and as a form; send it as application/json")
        return Fields(
            [*document.items(), *hidden, *((name, None) for name, _ in hidden)], "field", faults
        )
    return Fields(form_fields(raw, content_type), "field", faults) if is_form(content_type) else {}


def body_content(raw: bytes, content_type: str, strict: bool) -> tuple[str, object] | None:
    """Its media type, and all that its handler is given: what `parse_body` finds, and what is in files.

    None if it is not plainly JSON or a form, so that the handler is given only its bytes.
    """
    kind, options = media_type_of(content_type), _options(content_type)
    document = _json(raw, _charset(options, _JSON_CHARSETS), strict)
    if document is not _NOT_JSON:
        return None if kind in (_URLENCODED, _MULTIPART) else (kind, document)
    if kind == _URLENCODED:
        return kind, by_name(_urlencoded(raw, options))
    if kind == _MULTIPART and raw:
        return kind, by_name(
            (part.name, [part.value, part.headers, blake2b(part.content).hexdigest()])
            for part in _multipart(raw, options)
        )
    return None


def by_name(fields: Iterable[tuple[str, object]]) -> list[tuple[str, object]]:
    """The values of a repeated name stay in their order, which a handler can see."""
    return sorted(fields, key=itemgetter(0))


def media_type_of(content_type: str) -> str:
    return content_type.partition(";")[0].strip().lower()


def is_json(content_type: str) -> bool:
    kind = media_type_of(content_type)
    return kind.startswith("application/") and kind.endswith(("/json", "+json"))


def is_form(content_type: str) -> bool:
    return media_type_of(content_type) in (_URLENCODED, _MULTIPART)


def form_fields(raw: bytes, content_type: str) -> list[tuple[str, object]]:
    """As a handler that takes only a form reads the body, whatever else it could be."""
    kind, options = media_type_of(content_type), _options(content_type)
    if kind == _MULTIPART and raw:
        return [(part.name, part.value) for part in _multipart(raw, options)]
    return [*_urlencoded(raw, options)] if kind == _URLENCODED else []


def _urlencoded(raw: bytes, options: dict[str, str]) -> list[tuple[str, str]]:
    charset = _charset(options, _FORM_CHARSETS)
    return parse_pairs(raw.decode(charset, "replace"), charset)


def _malformed(why: str) -> RequestError:
    return RequestError(400, "malformed_request", f"The request cannot be priced: {why}.")


def _options(header: str) -> dict[str, str]:
    if ";" not in header:
        return {}
    message = Message()
    message["content-type"] = header
    pairs = (message.get_params() or [])[1:]
    options = {name.lower(): value for name, value in pairs if isinstance(value, str)}
    # RFC 2231 values (name*=) come as tuples. Some frameworks prefer them and others ignore them.
    if len(options) != sum(
        isinstance(value, str) or name.lower() != "filename" for name, value in pairs
    ):
        raise _malformed("a header parameter is repeated or encoded")
    return options


def _charset(options: dict[str, str], allowed: set[str]) -> str:
    declared = options.get("charset", "utf-8")
    try:
        # The codec registry remembers every name that it is asked, so only plausible ones reach it.
        name = codecs.lookup(declared).name if _plausible(declared) else ""
    except LookupError:
        name = ""
    if name not in allowed:
        raise RequestError(
            415, "unsupported_charset", f"The charset {excerpt(declared)} is not read; use UTF-8."
        )
    return name


def _plausible(charset: str) -> bool:
    known = "utf8 utf8sig utf16 utf16le utf16be utf32 utf32le utf32be ascii usascii latin1 iso88591 cp1252 windows1252"
    return len(charset) < 16 and charset.lower().replace("-", "").replace("_", "") in known.split()


def _json(raw: bytes, charset: str, strict: bool) -> object:
    try:
        text = raw.decode(json.detect_encoding(raw), "surrogatepass")
    except UnicodeDecodeError:
        text = raw.decode(charset, "replace")
    try:
        return load_json(text, object_pairs_hook=_unique_keys if strict else None)
    except TooDeep as error:
        raise _malformed(f"its JSON is {error}") from None
    except json.JSONDecodeError as error:
        if strict and text.lstrip("\ufeff \t\r\n").startswith("{"):
            raise _malformed(f"its JSON is broken ({error})") from None
        return _NOT_JSON
    except ValueError:
        raise _malformed("a number in it is too long") from None


def _unique_keys(pairs: list[tuple[str, object]]) -> dict[str, object]:
    document = dict(pairs)
    if len(document) != len(pairs):
        raise _malformed("its JSON has a duplicate key; send each key once")
    return document


def _multipart(raw: bytes, options: dict[str, str]) -> list[_Part]:
    """Stricter than any framework's parser, so that none of them finds a field that this one missed."""
    boundary, charset = options.get("boundary", ""), _charset(options, _FORM_CHARSETS)
    if not boundary or not boundary.isascii() or "\\" in boundary:
        raise _malformed("its multipart boundary is missing or unusual")
    _, *parts = raw.split(b"--" + boundary.encode(), MAX_FIELDS + 2)
    if len(parts) > MAX_FIELDS + 1:
        raise _malformed(f"it has more than {MAX_FIELDS} fields")
    if not parts or parts.pop().strip() != b"--":
        raise _malformed("its multipart body does not end at the closing boundary")
    return [_part(part, charset) for part in parts]


def _part(part: bytes, charset: str) -> _Part:
    head, blank_line, content = part.partition(b"\r\n\r\n")
    line_ends = {head.count(end) for end in (b"\r\n", b"\r", b"\n")}
    if (
        not (blank_line and head.startswith(b"\r\n") and content.endswith(b"\r\n"))
        or len(line_ends) > 1
    ):
        raise _malformed("a multipart field is not framed by CRLF")
    if len(head) > 4096:
        raise _malformed("the headers of a multipart field are longer than 4096 bytes")
    headers = BytesHeaderParser().parsebytes(head[2:])
    named = [(key.lower(), value) for key, value in headers.raw_items()]
    dispositions = [value for key, value in named if key == "content-disposition"]
    encoding = str(headers.get("content-transfer-encoding", "binary")).strip().lower()
    if headers.defects or len(dispositions) != 1 or encoding not in ("binary", "8bit", "7bit"):
        raise _malformed("a multipart field needs one Content-Disposition and no transfer encoding")
    options = _options(
        dispositions[0].encode("ascii", "surrogateescape").decode(charset, "replace")
    )
    if "name" not in options or "\\" in options["name"]:
        raise _malformed("a multipart field has no plain name")
    name, content = options["name"].strip(), content[:-2]
    others = sorted((key, value) for key, value in named if key != "content-disposition")
    if options.get("filename"):
        return _Part(name, {"filename": options["filename"], "size": len(content)}, others, content)
    return _Part(name, content.decode(charset, "replace"), others, content)
