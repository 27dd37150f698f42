"""The protocol extensions that a route declares, Bazaar's among them."""

import copy
from collections.abc import Collection, Mapping, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

from ..documents.validation import plain_data
from ..web.patterns import ANY_METHOD
from .identifiers import PAYMENT_IDENTIFIER

# The first two by us, and the rest by the facilitator.
HONOURED = (
    *("bazaar", PAYMENT_IDENTIFIER),
    *("builder-code", "eip2612GasSponsoring", "erc20ApprovalGasSponsoring"),
)
_EXAMPLES = {"boolean": True, "null": None}


class BazaarListing(NamedTuple):
    """What a seller tells directories about a route's input and output."""

    input: dict[str, Any] | None
    input_schema: dict[str, Any] | None
    output: object


class Extensions:
    def __init__(
        self, given: dict[str, object], bazaar: BazaarListing | None, method: str, template: str
    ) -> None:
        self._given = given
        self._bazaar = bazaar
        self._method = "GET" if method == ANY_METHOD else method
        self._template = template
        self.input_schema: Mapping[str, object] | None = None  # what a framework knows of the input

    def declare(self) -> dict[str, object]:
        extensions, bazaar = copy.deepcopy(self._given), self._bazaar
        if not bazaar and "bazaar" not in extensions:
            return extensions
        from x402.extensions.bazaar import (
            OutputConfig,
            bazaar_resource_server_extension,
            declare_discovery_extension,
        )

        if bazaar:
            schema = bazaar.input_schema or dict(self.input_schema or {}) or None
            output = (
                None if bazaar.output is None else OutputConfig(example=plain_data(bazaar.output))
            )
            extensions |= declare_discovery_extension(
                input=bazaar.input or example_of(schema or {"type": "object"}),
                input_schema=schema,
                body_type="json" if self._method in ("POST", "PUT", "PATCH") else None,
                output=output,
            )
        pattern = self._template.replace("{", ":").replace("}", "")
        adapter = SimpleNamespace(get_path=lambda: "")
        context = SimpleNamespace(method=self._method, route_pattern=pattern, adapter=adapter)
        extensions["bazaar"] = bazaar_resource_server_extension.enrich_declaration(
            extensions["bazaar"], context
        )
        enriched: dict[str, object] = plain_data(extensions)
        return enriched


def gas_sponsoring(
    extras: Sequence[Mapping[str, object]], offered: Collection[str]
) -> dict[str, object]:
    """What lets a wallet pay through Permit2 without first spending gas to approve it."""
    through_permit2 = [extra for extra in extras if extra.get("assetTransferMethod") == "permit2"]
    # Only a token with an EIP-712 domain takes a permit. Each declaration adds a kilobyte to a 402.
    takes_permit = {"name" in extra and "version" in extra for extra in through_permit2}
    declared: dict[str, object] = {}
    if True in takes_permit and "eip2612GasSponsoring" in offered:
        from x402.extensions.eip2612_gas_sponsoring import declare_eip2612_gas_sponsoring_extension

        declared |= declare_eip2612_gas_sponsoring_extension()
    if False in takes_permit and "erc20ApprovalGasSponsoring" in offered:
        from x402.extensions import erc20_approval_gas_sponsoring as approval

        declared |= approval.declare_erc20_approval_gas_sponsoring_extension()
    return declared


def example_of(schema: object, depth: int = 0) -> Any:
    """A small value that fits a JSON schema, since Bazaar checks a declaration's example against its schema."""
    if not isinstance(schema, Mapping) or depth > 8:
        return None
    for key in ("examples", "enum"):
        if isinstance(schema.get(key), list) and schema[key]:
            return schema[key][0]
    for key in ("const", "example", "default"):
        if schema.get(key) is not None:
            return schema[key]
    for key in ("anyOf", "oneOf", "allOf"):
        if schema.get(key):
            return example_of(schema[key][0], depth + 1)
    kind = str(schema.get("type", "object"))
    if kind == "array":
        return [example_of(schema.get("items"), depth + 1)] * min(schema.get("minItems", 0), 10)
    if kind in ("integer", "number"):
        least = schema.get("minimum", schema.get("exclusiveMinimum", 0) + 1)
        return min(least, schema.get("maximum", least))
    if kind == "string":
        return "text".ljust(min(schema.get("minLength", 0), 200), "x")[: schema.get("maxLength")]
    if kind in _EXAMPLES:
        return _EXAMPLES[kind]
    properties = schema.get("properties", {})
    return {
        name: example_of(properties.get(name), depth + 1) for name in schema.get("required", ())
    }
