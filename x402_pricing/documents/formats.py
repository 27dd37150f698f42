"""Choosing the reader for a file by its ending."""

from pathlib import Path

from .files import MAX_RATE_FILE_BYTES, Document, read_json, read_toml

MAX_CONFIG_BYTES = 4 * 1024 * 1024


def read_config(path: Path) -> Document:
    if path.suffix.lower() == ".toml":
        return read_toml(path, MAX_CONFIG_BYTES)
    if path.suffix.lower() == ".json":
        return read_json(path, MAX_CONFIG_BYTES, unique=True)
    return _read_yaml(path, MAX_CONFIG_BYTES)


def read_rate_file(path: Path) -> Document:
    if path.suffix.lower() in (".yaml", ".yml"):
        return _read_yaml(path, MAX_RATE_FILE_BYTES)
    if path.suffix.lower() == ".json":
        return read_json(path, unique=True)
    return read_toml(path)


def _read_yaml(path: Path, limit: int) -> Document:
    from .yaml_reader import read_yaml  # PyYAML is too slow to load with the package

    return read_yaml(path, limit)
