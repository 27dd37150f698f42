"""Where settings come from: the environment, `app.config`, a file and arguments, merged by priority."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..documents.files import Document
from ..documents.formats import read_config
from ..documents.keys import fold, read_keys
from ..errors import ConfigError, under
from .from_sdk import refuse_sdk_route, refuse_sdk_settings
from .misplaced import refuse_misplaced_settings
from .schema import Root

ENVIRONMENT = ("PAY_TO", "NETWORK", "FACILITATOR_URL", "RPC_URL", "STORE", "SECRET")
_STOOD_IN_FOR = (
    *("facilitator", "facilitatorurl", "settlement", "rpc", "rpcurl", "store", "secret"),
    *("payto", "wallets"),
)
_SAME_SETTING = (("pay_to", "wallets"), ("network", "accepts"), ("facilitator", "settlement"))
MAX_NESTING = 40
# A dot keeps ${params.id} and ${query.x} for the gateway. $${...} is a literal ${...}.
_VARIABLE = re.compile(r"\$\$(?=\{\w)|\$\{\s*(\w+)\s*(?::-([^}]*))?\}")


class Sources:
    """Raises `ConfigError`. `fields` are the merged settings, under their proper keys."""

    def __init__(
        self,
        config: object,
        arguments: Mapping[str, object] | None,
        app_config: Mapping[str, object] | None,
        in_test: bool,
    ) -> None:
        self.secrets_in_use: set[str] = set()
        self._given_by: dict[str, Document] = {}
        app_config = app_config or {}
        if config is None:
            config = (
                app_config.get("X402_CONFIG") or os.environ.get("X402_CONFIG", "").strip() or None
            )
        self._file = _document(config)
        self.folder = (
            Path(self._file.name).parent if isinstance(config, str | os.PathLike) else Path()
        )
        if in_test:
            self._file = self._file._replace(data=_without_unset_secrets(self._file.data))
        with self._file.located():
            self._file = self._file._replace(data=substitute(self._file.data, self.secrets_in_use))
        from_app = {
            key[5:]: v
            for key, v in app_config.items()
            if key.startswith("X402_") and key != "X402_CONFIG"
        }
        self._environment = Document.in_memory("X402_* in the environment", _environment())
        self.fields = self._merge(
            self._environment,
            Document.in_memory("X402_* in app.config", from_app),
            self._file,
            Document.in_memory("", arguments or {}),
        )

    def is_from_file(self, setting: str) -> bool:
        return self._given_by.get(setting) is self._file

    def is_in_a_file(self, setting: str) -> bool:
        """And not in a mapping that was given in its place."""
        return self.is_from_file(setting) and bool(self._file.name)

    def is_from_environment(self, setting: str) -> bool:
        return self._given_by.get(setting) is self._environment

    def explain(self, error: ConfigError) -> ConfigError:
        setting = str(error._keys[0]) if error._keys else ""
        return self._given_by.get(setting, self._file).explain(error)

    def _merge(self, *weakest_first: Document) -> dict[str, object]:
        fields: dict[str, object] = {}
        for source in weakest_first:
            with source.located():
                # A top-level x-name key is a place for YAML anchors, and $schema is for editors.
                data = {
                    k: v
                    for k, v in (source.data or {}).items()
                    if not str(k).lower().startswith(("x-", "$schema"))
                }
                refuse_sdk_settings(data)
                refuse_misplaced_settings(data)
                given = read_keys(data, Root.model_fields, Root.aliases)
            given = {
                name: value
                for name, value in given.items()
                if value is not None or name.endswith("_path")
            }
            for group in _SAME_SETTING:
                if given.keys() & group:
                    fields = {name: value for name, value in fields.items() if name not in group}
            fields |= given
            self._given_by |= dict.fromkeys(given, source)
        return fields


def _environment() -> dict[str, object]:
    given = {name: os.environ.get(f"X402_{name}", "").strip() for name in ENVIRONMENT}
    return {
        name: value.split(",") if name == "SECRET" else value
        for name, value in given.items()
        if value
    }


def _without_unset_secrets(data: Mapping[str, object]) -> dict[str, object]:
    """A test has stand-ins for these settings, and seldom has production's variables."""
    kept = dict(data)
    for key, value in data.items():
        if fold(key) in _STOOD_IN_FOR:
            try:
                substitute(value, set())
            except ConfigError:
                del kept[key]
    return kept


def _document(config: object) -> Document:
    if config is not None and not isinstance(config, str | os.PathLike | Mapping):
        refuse_sdk_route(config)
        raise ConfigError(
            f"config takes a path, a mapping or a Pricing, not {type(config).__name__}"
        )
    document = (
        read_config(Path(config))
        if isinstance(config, str | os.PathLike)
        else Document.in_memory("", config or {})
    )
    if not isinstance(document.data, Mapping):
        raise ConfigError(
            f"{document.name}: expected settings such as pay_to and routes at the top level"
        )
    return document


def substitute(value: Any, used: set[str], depth: int = 0) -> Any:
    """Fill in the variables, noting their values in `used`: those may be secrets."""
    if depth > MAX_NESTING:
        raise ConfigError(f"nested more than {MAX_NESTING} deep")
    if isinstance(value, str) and "${" in value:
        return _VARIABLE.sub(lambda found: _look_up(found, used), value)
    if isinstance(value, Mapping) or type(value) is list:
        filled = {}
        for key, item in value.items() if isinstance(value, Mapping) else enumerate(value):
            with under(key):
                filled[key] = substitute(item, used, depth + 1)
        return filled if isinstance(value, Mapping) else list(filled.values())
    return value


def without_variables(text: str) -> str:
    """For text that may not read the environment."""

    def literal(found: re.Match[str]) -> str:
        if found[1] is not None:
            raise ConfigError(
                "a price that is set here cannot read the environment; write the value"
            )
        return "$"

    return _VARIABLE.sub(literal, text) if "${" in text else text


def _look_up(found: re.Match[str], used: set[str]) -> str:
    name, default = found.groups()
    if name is None:
        return "$"
    if value := os.environ.get(name, "").strip():
        used.add(value)
        return value
    if default is None:
        raise ConfigError(
            f"the environment variable {name} is not set; set it, or write ${{{name}:-default}}"
        )
    return str(default)
