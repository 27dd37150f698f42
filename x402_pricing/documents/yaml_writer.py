"""YAML that `yaml_reader` reads back as it was."""

import json

import yaml

from .unquoted import Unquoted

# With this one tag on every value, the writer adds no tags and no quotes of its own.
_TEXT, _LIST, _MAPPING = (f"tag:yaml.org,2002:{kind}" for kind in ("str", "seq", "map"))


def as_yaml(data: object) -> str:
    text: str = yaml.serialize(_node(data), Dumper=yaml.BaseDumper, allow_unicode=True, width=100)
    return text.rstrip()


def _node(value: object) -> yaml.Node:
    if isinstance(value, dict):
        pairs = [(yaml.ScalarNode(_TEXT, key), _node(item)) for key, item in value.items()]
        return yaml.MappingNode(_MAPPING, pairs)
    if isinstance(value, list):
        is_flat = not any(isinstance(item, dict | list) for item in value)
        return yaml.SequenceNode(_LIST, list(map(_node, value)), flow_style=is_flat)
    if isinstance(value, Unquoted):
        return yaml.ScalarNode(_TEXT, str(value))
    if isinstance(value, str):
        return yaml.ScalarNode(_TEXT, value, style='"')
    return yaml.ScalarNode(_TEXT, json.dumps(value))
