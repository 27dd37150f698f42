"""What directories read: resource lists, and OpenAPI's `x-payment-info`."""

from collections.abc import Iterable
from decimal import Decimal
from typing import Any

from ..checkout.route import Route
from ..values.money import format_rounded


def resource_urls(routes: Iterable[Route], origin: str, root: str) -> list[str]:
    paths = (route.definition.template for route in routes)
    return list(
        dict.fromkeys(
            origin + (path if path.startswith(f"{root}/") else root + path) for path in paths
        )
    )


def payment_info(route: Route) -> dict[str, object]:
    def shown(bound: Decimal) -> str:
        lifted = max(bound, route.services.min_charge) if bound else bound
        return format_rounded(lifted, route.definition.payees[0].asset.decimals).removeprefix("$")

    least, most = route.price.bounds()
    if most is None:
        price = {"mode": "dynamic", "currency": "USD", "min": shown(least)}
    elif shown(least) == shown(most):
        price = {"mode": "fixed", "currency": "USD", "amount": shown(least)}
    else:
        price = {"mode": "dynamic", "currency": "USD", "min": shown(least), "max": shown(most)}
    return {"price": price, "protocols": [{"x402": {}}]}


def annotate(operation: dict[str, Any], route: Route) -> None:
    """Mark an OpenAPI operation as priced."""
    header = {
        "description": "The accepted payments, as base64 of JSON",
        "schema": {"type": "string"},
    }
    required = {"description": "Payment Required", "headers": {"PAYMENT-REQUIRED": header}}
    operation.setdefault("responses", {}).setdefault("402", required)
    operation["x-payment-info"] = payment_info(route)
