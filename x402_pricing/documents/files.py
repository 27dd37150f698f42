"""Reading YAML, JSON and TOML as people save them, and finding the line that an error is about."""

import codecs
import json
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

import tomli

from ..errors import ConfigError, excerpt, log
from .keys import fold
from .nesting import check_brackets, load_json

MAX_RATE_FILE_BYTES = 32 * 1024 * 1024
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

Keys = Sequence[str | int]


class Document(NamedTuple):
    name: str
    data: Any
    line_of: Callable[[Keys], int | None]

    @classmethod
    def in_memory(cls, name: str, data: object) -> "Document":
        """Settings that come from no file, and so have no lines."""
        return cls(name, data, lambda keys: None)

    def explain(self, error: ConfigError) -> ConfigError:
        keys, line = error._keys, self.line_of(error._keys)
        place = self.name + (f", line {line}" if line else "")
        trail = " > ".join(
            f"item {key + 1}" if isinstance(key, int) else excerpt(key).strip("'") for key in keys
        )
        return ConfigError(": ".join(filter(None, (place, trail, str(error)))))

    @contextmanager
    def located(self) -> Iterator[None]:
        try:
            yield
        except ConfigError as error:
            raise self.explain(error) from None


def read_text(path: Path, limit: int) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(limit + 1)
    except OSError as error:
        raise ConfigError(f"cannot read {path} ({error.strerror}); check the path") from None
    if len(raw) > limit:
        raise ConfigError(f"{path} is over the limit of {limit >> 20} MiB")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw.startswith(b"\0") else "utf-16-le"
    try:
        text = raw.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        # Where the rest has UTF-8 letters, a code page would garble them, and a rule would quietly stop matching.
        if encoding or not raw.decode("utf-8", "ignore").isascii():
            problem = f"this is not valid {encoding or 'UTF-8'}"
            raise ConfigError(
                f"{path}, line {line}: {problem}; retype the line, and save as UTF-8"
            ) from None
        log.warning(
            "%s, line %d is not UTF-8, so the file is read as Windows-1252; save it as UTF-8",
            path,
            line,
        )
        text = raw.decode("cp1252", "replace")
    # A no-break space is what a copy from a web page leaves for a space, and Ctrl-Z is how DOS ended a file.
    return re.sub("\r+\n|\r", "\n", text).replace("\xa0", " ").lstrip("\ufeff").rstrip("\x1a\0")


def blame_code_fence(path: Path, text: str, failed_at: int) -> None:
    """For a file that did not parse. An indented fence, or one between TOML's triple quotes, may be a string's."""
    lines = text.rstrip().split("\n")
    triple_quotes = 0
    for number, written in enumerate(lines, 1):
        triple_quotes += written.count('"""') + written.count("'''")
        line = written.strip()
        is_in_no_string = written.startswith(line) and triple_quotes % 2 == 0
        if line.startswith(("```", "~~~")) and (is_in_no_string or number == failed_at):
            raise ConfigError(
                f"{path}, line {number}: the file is wrapped in a Markdown code fence; "
                f"remove the {line[:3]} lines, and any text outside them"
            ) from None


def read_toml(path: Path, limit: int = MAX_RATE_FILE_BYTES) -> Document:
    text = read_text(path, limit)
    try:
        check_brackets(text)
        data = tomli.loads(text, parse_float=Decimal)
    except tomli.TOMLDecodeError as error:
        blame_code_fence(path, text, error.lineno)
        line = text.split("\n")[error.lineno - 1]
        hint = "; write hours without a leading zero" if re.search(r"=\s*0[0-9]", line) else ""
        hint += "; write decimals with a point" if re.search(r"=\s*[0-9]+,[0-9]", line) else ""
        raise ConfigError(
            f"{path}, line {error.lineno}: this is not TOML: {error.msg}{hint}"
        ) from None
    except (RecursionError, ValueError) as error:
        raise ConfigError(f"{path} cannot be read: {error}") from None
    return Document(str(path), data, lambda keys: _search_line(text, keys))


def read_json(path: Path, limit: int = MAX_RATE_FILE_BYTES, unique: bool = False) -> Document:
    """`unique` refuses repeated keys. LiteLLM's own file has some, and there the last one counts."""
    text = read_text(path, limit)

    def without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
        mapping: dict[str, object] = {}
        for key, value in pairs:
            if key in mapping:
                line = text.count("\n", 0, text.rfind(f'"{key}"')) + 1
                raise ConfigError(
                    f"{path}, line {line} or above: the key {excerpt(key)} is given twice; keep one"
                )
            mapping[key] = value
        return mapping

    try:
        data = load_json(
            text, parse_float=Decimal, object_pairs_hook=without_repeats if unique else None
        )
    except json.JSONDecodeError as error:
        blame_code_fence(path, text, error.lineno)
        hint = (
            "look for a trailing comma, a comment or a code fence"
            if text.strip()
            else "the file is empty"
        )
        raise ConfigError(
            f"{path}, line {error.lineno}: this is not JSON ({error.msg}); {hint}"
        ) from None
    except ConfigError:
        raise
    except (RecursionError, ValueError) as error:
        raise ConfigError(f"{path} cannot be read: {error}") from None
    return Document(str(path), data, lambda keys: _search_line(text, keys))


def load_unique_json(text: str) -> Any:
    """Raises `ValueError`, also for a repeated key."""

    def without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
        if len(mapping := dict(pairs)) < len(pairs):
            raise ValueError("a key is given twice")
        return mapping

    return load_json(text, parse_float=Decimal, object_pairs_hook=without_repeats)


def _search_line(text: str, keys: Keys) -> int | None:
    """These parsers keep no positions, so look for each key after the one before it."""
    position, found = 0, False
    for key in keys:
        if isinstance(key, int):
            position = _nth_item(text, position, key)
            continue
        any_spelling = "[-_ ]?".join(map(re.escape, fold(key)))
        as_a_key = re.compile(any_spelling + r"""\s*["']?\s*[:=.\]]""", re.IGNORECASE)
        if hit := as_a_key.search(text, position):
            position, found = hit.end() - 1, True
    return text.count("\n", 0, position) + 1 if found else None


def _nth_item(text: str, position: int, index: int) -> int:
    depth = 0
    for token in re.compile(r'"(?:\\.|[^"\\])*"|#.*|[\[\]{},]').finditer(text, position):
        depth += (token[0] in "[{") - (token[0] in "]}")
        if depth == 1 and token[0] in "[,":
            index -= 1
        if depth <= 0:
            break
        if index < 0:
            return len(text) - len(text[token.end() :].lstrip())
    return position
