"""A tool's result as it goes on the wire: reading one, making one, and whether a client will take it."""

import re
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, TypeAlias

from jsonschema.protocols import Validator
from jsonschema.validators import validator_for
from mcp_types import CallToolResult
from mcp_types.methods import validate_server_result
from pydantic_core import to_json
from referencing import Registry

from x402_pricing.shop.for_tools import (
    Ending,
    Refusal,
    Schema,
    ToolAnswer,
    decode,
    encode,
    object_at,
)

Wire: TypeAlias = dict[str, Any]
_BASE64 = re.compile(r"[A-Za-z0-9+/\s]*+[=\s]*+", re.ASCII)


def read(result: Wire) -> ToolAnswer:
    kind = result.get("resultType") or "complete"
    if kind == "input_required":
        return ToolAnswer(Ending.INPUT_REQUIRED)
    if kind != "complete" or "task" in result:
        return ToolAnswer(Ending.DEFERRED)
    if result.get("isError"):
        return ToolAnswer(Ending.FAILED)
    return ToolAnswer(Ending.DELIVERED, result.get("structuredContent"), next(texts_of(result), ""))


def texts_of(result: Wire) -> Iterator[str]:
    for block in result.get("content") or ():
        if isinstance(text := object_at(block).get("text"), str):
            yield text


def with_meta(result: Wire, meta: dict[str, object]) -> Wire:
    return result | {"_meta": object_at(result, "_meta") | meta}


def refusing(refusal: Refusal, structured: Wire | None) -> Wire:
    text = {"type": "text", "text": encode(refusal.document)}
    result: Wire = {"content": [text], "isError": True, "resultType": "complete"}
    if structured:
        result["structuredContent"] = structured
    return with_meta(result, refusal.meta) if refusal.meta else result


def as_received(result: Wire, protocol: str) -> Wire:
    """Raises `ValueError` if it is no result to a client of that version of the protocol."""
    received: Wire = decode(to_json(result, inf_nan_mode="null"))
    validate_server_result("tools/call", protocol, received)
    CallToolResult.model_validate(received, by_name=False)
    for block in received["content"]:
        data = block.get("data") or object_at(block, "resource").get("blob")
        if isinstance(data, str) and not _BASE64.fullmatch(data):  # the TypeScript client looks
            raise ValueError("its data is not base64")
    return received


def misfit(result: Wire, schema: Schema | None) -> str | None:
    """Why the official clients would throw, given the tool's output schema."""
    if schema is None:
        return None
    if "structuredContent" not in result:
        return "it has an output schema, and gave no structured content"
    try:
        error = next(_validator(encode(schema)).iter_errors(result["structuredContent"]), None)
    except Exception:  # such as a reference that leads nowhere
        return "its output schema is not valid"
    return f"{error.json_path} fails its output schema's {error.validator!r}" if error else None


@lru_cache(maxsize=256)
def _validator(text: str) -> Validator:
    schema = decode(text)
    kind = validator_for(schema)
    kind.check_schema(schema)
    return kind(schema, registry=Registry())  # an empty one, so that no reference is fetched
