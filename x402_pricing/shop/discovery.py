"""What directories read: the list of resources, and OpenAPI."""

import json
import re
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

from ..checkout.route import Route
from ..prices.kinds.each import Each
from ..prices.quantities import counted_by
from ..values.money import format_rounded
from ..web.json_schemas import Schema
from ..web.patterns import ANY_METHOD
from ..web.route_schemas import BODY_METHODS, Shapes, shapes_in

OPENAPI_PATH = "/openapi.json"


def resource_paths(routes: Iterable[Route], root: str) -> list[bytes]:
    """Each as it is written in JSON, for `resource_list`."""
    return list(dict.fromkeys(_escaped(_full_path(route, root)) for route in routes))


def resource_list(origin: str, paths: list[bytes]) -> bytes:
    """The paths can be kept, while the origin is each request's own."""
    start = b'"' + _escaped(origin)
    urls = start + (b'", ' + start).join(paths) + b'"' if paths else b""
    return b'{"version": 1, "resources": [%b]}\n' % urls


def _escaped(text: str) -> bytes:
    return json.dumps(text)[1:-1].encode()


def _full_path(route: Route, root: str) -> str:
    path = route.definition.template
    return path if path.startswith(f"{root}/") else root + path


def openapi_document(routes: Iterable[Route], title: str, root: str = "") -> dict[str, object]:
    paths: dict[str, dict[str, object]] = {}
    for route in routes:
        path, method = _full_path(route, root), route.definition.method
        for each in ("GET", "POST") if method == ANY_METHOD else (method,):
            if each != "QUERY":  # which OpenAPI 3.1 lacks
                paths.setdefault(path, {}).setdefault(each.lower(), _operation(route, each, path))
    return {"openapi": "3.1.0", "info": {"title": title, "version": "1"}, "paths": paths}


def _operation(route: Route, method: str, path: str) -> dict[str, Any]:
    operation: dict[str, Any] = {
        "summary": route.definition.resource.description or route.name,
        "parameters": [
            {"name": name, "in": "path", "required": True, "schema": {"type": "string"}}
            for name in re.findall(r"\{(\w+)\}", path)
        ],
        "responses": {"200": {"description": "The response"}},
    }
    if method in BODY_METHODS:
        operation["requestBody"] = {"content": {"application/json": {"schema": {"type": "object"}}}}
    _add_schemas(operation, route, _quantities(route))
    _add_schemas(operation, route, _declared(route, method))
    if not route.bound.costs_nothing:
        _mark_priced(operation, route)
    return operation


def annotate(operation: dict[str, Any], route: Route, method: str) -> None:
    """Mark a framework's operation as priced, and give it the schemas that only its seller knows."""
    declared = _declared(route, method)
    own = shapes_in({}, operation)
    lacking = Shapes(
        body=None if "requestBody" in operation else declared.body,
        query=None if own.query else declared.query,
        output=None if _has_output(operation) else declared.output,
    )
    _add_schemas(operation, route, lacking)
    _mark_priced(operation, route)


def _has_output(operation: dict[str, Any]) -> bool:
    success = operation.get("responses", {}).get("200")
    return success is None or any(
        each.get("schema") for each in success.get("content", {}).values()
    )


def _declared(route: Route, method: str) -> Shapes:
    return route.bazaar.shapes_for(method) if route.bazaar else Shapes()


def _quantities(route: Route) -> Shapes:
    """The fields that its price counts. Those of its rules are left out, since one may be a private discount."""
    parts = list(route.bound.price.walk())
    of_items = {inner for part in parts if isinstance(part, Each) for inner in part.price.walk()}
    sources = [source for part in parts if part not in of_items for source in counted_by(part)]

    def schema(root: str) -> Schema | None:
        names = [each.key.partition(".")[0] for each in sources if each.root == root and each.key]
        properties = {name: {"description": "The price depends on it."} for name in names}
        return {"type": "object", "properties": properties} if names else None

    return Shapes(body=schema("body"), query=schema("query"))


def _add_schemas(operation: dict[str, Any], route: Route, shapes: Shapes) -> None:
    if shapes.body:
        media_type = "multipart/form-data" if shapes.is_form else "application/json"
        operation["requestBody"] = {"content": {media_type: {"schema": shapes.body}}}
    if shapes.query and isinstance(shapes.query.get("properties"), dict):
        required = shapes.query.get("required") or ()
        others = [each for each in operation.get("parameters", ()) if each["in"] != "query"]
        operation["parameters"] = others + [
            {"name": name, "in": "query", "required": name in required, "schema": schema}
            for name, schema in shapes.query["properties"].items()
        ]
    if shapes.output:
        media_type = route.definition.resource.mime_type or "application/json"
        operation["responses"]["200"]["content"] = {media_type: {"schema": shapes.output}}


def payment_info(route: Route) -> dict[str, object]:
    def shown(bound: Decimal) -> str:
        lifted = max(bound, route.services.min_charge) if bound else bound
        return format_rounded(lifted, route.definition.payees[0].asset.decimals).removeprefix("$")

    least, most = route.bound.bounds()
    if most is None:
        price = {"mode": "dynamic", "currency": "USD", "min": shown(least)}
    elif shown(least) == shown(most):
        price = {"mode": "fixed", "currency": "USD", "amount": shown(least)}
    else:
        price = {"mode": "dynamic", "currency": "USD", "min": shown(least), "max": shown(most)}
    return {"price": price, "protocols": [{"x402": {}}]}


def _mark_priced(operation: dict[str, Any], route: Route) -> None:
    header = {
        "description": "The accepted payments, as base64 of JSON",
        "schema": {"type": "string"},
    }
    required = {"description": "Payment Required", "headers": {"PAYMENT-REQUIRED": header}}
    operation.setdefault("responses", {}).setdefault("402", required)
    operation["x-payment-info"] = payment_info(route)
