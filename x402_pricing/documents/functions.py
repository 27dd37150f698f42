"""Functions that a settings file names by their path."""

import importlib
import importlib.util
import sys
from collections.abc import Callable, Mapping
from hashlib import sha256
from pathlib import Path
from typing import Any

from ..errors import ConfigError, excerpt
from .keys import read_keys


def read_function(value: object, folder: Path | None) -> Callable[..., Any]:
    """A callable, `file.py:name` or `package.module:name`, bare or under `fn`."""
    if isinstance(value, Mapping):
        value = read_keys(value, ("fn",), required=("fn",))["fn"]
    if callable(value):
        return value
    if folder is None:
        raise ConfigError(
            "only the settings may name a function by its path; pass the function itself"
        )
    function = read_named(str(value), folder)
    if not callable(function):
        raise ConfigError(f"{excerpt(value)} is no function; check the name")
    return function


def read_named(value: str, folder: Path) -> object:
    """Whatever `file.py:name` or `package.module:name` stands for."""
    where, colon, name = value.strip().rpartition(":")
    if (where if colon else name).lower().endswith((".ts", ".js", ".mjs")):
        raise ConfigError(
            f"TypeScript functions are not supported; rewrite {excerpt(value)} as file.py:name"
        )
    if not where or not name.isidentifier():
        raise ConfigError(
            f'{excerpt(value)} names no function; write "file.py:name" or "package.module:name"'
        )
    try:
        module = (
            _load_file(folder / where.replace("\\", "/"))
            if where.endswith(".py")
            else _load_module(where, folder)
        )
    except Exception as error:
        raise ConfigError(f"cannot load {where}: {type(error).__name__}: {error}") from error
    if getattr(module, name, None) is None:
        raise ConfigError(f"{where} has no function or value {name}; check the name")
    return getattr(module, name)


def _load_module(name: str, folder: Path) -> object:
    """A console script does not have the working folder on its path, so the configuration's is tried last."""
    if importlib.util.find_spec(name.partition(".")[0]) is None:
        sys.path.append(str(folder.resolve()))
    return importlib.import_module(name)


def _load_file(path: Path) -> object:
    """Once for each version of a file, so that its functions share its globals."""
    name = f"x402_pricing_user_{sha256(bytes(path.resolve()) + path.read_bytes()).hexdigest()[:16]}"
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec and spec.loader  # a .py file always has both
        sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(sys.modules[name])
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]
