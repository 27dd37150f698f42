"""What directories read: resource lists, and OpenAPI's `x-payment-info`."""

from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import TYPE_CHECKING, Any

from .values.money import format_rounded

if TYPE_CHECKING:
    from .checkout.route import Route

_EXAMPLES = {"boolean": True, "null": None}


def resource_urls(routes: Iterable["Route"], origin: str, root: str) -> list[str]:
    paths = (route.template for route in routes)
    return list(dict.fromkeys(origin + (path if path.startswith(f"{root}/") else root + path) for path in paths))


def payment_info(route: "Route") -> dict[str, Any]:
    def shown(bound: Decimal) -> str:
        lifted = max(bound, route.shop.min_charge) if bound else bound
        return format_rounded(lifted, route.payees[0].asset.decimals).removeprefix("$")

    least, most = route.price.bounds()
    if most is None:
        price = {"mode": "dynamic", "currency": "USD", "min": shown(least)}
    elif shown(least) == shown(most):
        price = {"mode": "fixed", "currency": "USD", "amount": shown(least)}
    else:
        price = {"mode": "dynamic", "currency": "USD", "min": shown(least), "max": shown(most)}
    return {"price": price, "protocols": [{"x402": {}}]}


def annotate(operation: dict[str, Any], route: "Route") -> None:
    """Mark an OpenAPI operation as priced."""
    header = {"description": "The accepted payments, as base64 of JSON", "schema": {"type": "string"}}
    required = {"description": "Payment Required", "headers": {"PAYMENT-REQUIRED": header}}
    operation.setdefault("responses", {}).setdefault("402", required)
    operation["x-payment-info"] = payment_info(route)


def example_of(schema: Any, depth: int = 0) -> Any:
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
    return {name: example_of(properties.get(name), depth + 1) for name in schema.get("required", ())}
