"""Between documents and pydantic: its errors as ours, and free-form settings as JSON."""

from collections.abc import Mapping
from decimal import Decimal
from typing import Any

from pydantic import BaseModel, ValidationError

from ..errors import ConfigError, excerpt
from .unquoted import Unquoted


def config_error(problem: ValidationError) -> ConfigError:
    first = problem.errors()[0]
    cause = first.get("ctx", {}).get("error")
    message = (
        "this is missing; add it"
        if first["type"] == "missing"
        else first["msg"].replace("Input", "this", 1)
    )
    error = ConfigError(str(cause or message))
    error._keys = (*first["loc"], *getattr(cause, "_keys", ()))
    return error


def plain_data(value: Any) -> Any:
    """Free-form settings as JSON, with unquoted numbers as numbers."""
    if isinstance(value, BaseModel):
        return value.model_dump(mode="json", by_alias=True, exclude_none=True)
    if isinstance(value, Mapping):
        return {str(key): plain_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain_data(item) for item in value]
    number = value.typed if isinstance(value, Unquoted) and "." in value else value
    if isinstance(number, Decimal):
        return float(number)
    if value is not None and not isinstance(value, str | int | float):
        raise ConfigError(f"{excerpt(value)} cannot be sent as JSON; write it as text")
    return value
