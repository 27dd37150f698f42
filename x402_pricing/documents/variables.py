"""`${VAR}` in a configuration stands for that environment variable."""

import os
import re
from collections.abc import Mapping
from typing import Any

from ..errors import ConfigError, under

MAX_NESTING = 40
# A dot keeps ${params.id} and ${query.x} for the gateway. $${...} is a literal ${...}.
_VARIABLE = re.compile(r"\$\$(?=\{\w)|\$\{\s*(\w+)\s*(?::-([^}]*))?\}")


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
