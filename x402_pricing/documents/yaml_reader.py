"""YAML without its surprises: no duplicate keys, no guessing at `no`, `08` or `0x…`, and limits on what expands."""

import re
from pathlib import Path

import yaml

from ..errors import ConfigError, excerpt
from .files import Document, Keys, blame_code_fence, read_text
from .keys import fold
from .unquoted import Unquoted

MAX_NESTING = 40
MAX_NODES = 500_000
_INTEGER = re.compile(r"-?(?:0|[1-9][0-9]{0,29})")
_WORDS = {"true": True, "false": False, "null": None, "~": None, "": None}
_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)


def read_yaml(path: Path, limit: int) -> Document:
    return parse_yaml(read_text(path, limit), str(path))


def parse_yaml(text: str, name: str) -> Document:
    try:
        _check_nesting(text, name)
        root = yaml.compose(text, _LOADER)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line if error.problem_mark else 0
        blame_code_fence(Path(name), text, line + 1)
        if "nesting" in str(error.problem):  # the parser's own limit, met as it looked ahead
            raise ConfigError(
                f"{name}, line {line + 1}: nested more than {MAX_NESTING} deep"
            ) from None
        source = [*text.split("\n"), ""][line]
        hint = (
            "indent with spaces, not tabs"
            if "\t" in source
            else "check the indentation, and quote text with * or :"
        )
        raise ConfigError(
            f"{name}, line {line + 1}: this is not YAML ({error.problem}); {hint}"
        ) from None
    except yaml.YAMLError as error:
        raise ConfigError(
            f"{name}: this is not a text file ({str(error).splitlines()[0]})"
        ) from None
    data = {} if root is None else _Builder(name).build(root, 0)
    return Document(name, data, lambda keys: _line_of(root, keys))


def _check_nesting(text: str, name: str) -> None:
    """Before composing, which recurses."""
    depth = 0
    for event in yaml.parse(text, _LOADER):
        depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(
            event, yaml.CollectionEndEvent
        )
        if depth > MAX_NESTING:
            line = event.start_mark.line + 1 if event.start_mark else 1
            raise ConfigError(f"{name}, line {line}: nested more than {MAX_NESTING} deep")


class _Builder:
    def __init__(self, name: str) -> None:
        self._name, self._nodes = name, 0

    def _error(self, node: yaml.Node, message: str) -> ConfigError:
        return ConfigError(f"{self._name}, line {node.start_mark.line + 1}: {message}")

    def build(self, node: yaml.Node, depth: int) -> object:
        self._nodes += 1
        if self._nodes > MAX_NODES or depth > MAX_NESTING:
            raise self._error(
                node, f"aliases expand past {MAX_NODES:,} values or {MAX_NESTING} levels"
            )
        if not node.tag.startswith("tag:yaml.org,2002:") or "python" in node.tag:
            raise self._error(
                node, f"the tag {excerpt(node.tag)} is not supported; remove it, or quote the text"
            )
        if isinstance(node, yaml.ScalarNode):
            return _scalar(node)
        if isinstance(node, yaml.SequenceNode):
            return [self.build(item, depth + 1) for item in node.value]
        own: dict[str, object] = {}
        merged: dict[str, object] = {}
        for key_node, value_node in node.value:
            if not isinstance(key_node, yaml.ScalarNode):
                raise self._error(key_node, "a key must be text; quote it")
            key, value = key_node.value.strip(), self.build(value_node, depth + 1)
            if key in own:
                raise self._error(key_node, f"the key {excerpt(key)} is given twice; keep one")
            if key != "<<":
                own[key] = value
                continue
            for source in value if isinstance(value, list) else [value]:
                if not isinstance(source, dict):
                    raise self._error(key_node, "<< merges only keys with values")
                merged = source | merged
        return {key: value for key, value in merged.items() if key not in own} | own


def _scalar(node: yaml.ScalarNode) -> object:
    text: str = node.value
    if node.style:
        return text
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    if _INTEGER.fullmatch(text):
        return int(text)
    return text if Unquoted(text).typed is None else Unquoted(text)


def _line_of(node: yaml.Node | None, keys: Keys) -> int | None:
    line = None
    for key in keys:
        if isinstance(node, yaml.SequenceNode) and isinstance(key, int) and key < len(node.value):
            node = node.value[key]
            line = node.start_mark.line + 1
        elif isinstance(node, yaml.MappingNode):
            pairs = [pair for pair in node.value if pair[0].value.strip() == key]
            pairs = pairs or [pair for pair in node.value if fold(pair[0].value) == fold(key)]
            if pairs:
                key_node, node = pairs[0]
                line = key_node.start_mark.line + 1
    return line
