"""The admin API's operations on overrides, price objects and the audit trail."""

import json
from collections.abc import Callable, Mapping
from itertools import islice

from pydantic import BaseModel

from x402_pricing.shop.for_operators import (
    AUDIT,
    ID_FIELDS,
    OVERRIDES,
    PRICES,
    SCOPES,
    Override,
    PriceObject,
    Record,
    Shop,
    rates_set_by,
    shown,
)

from . import route_prices
from .doubts import override_warnings, price_warnings, subject_of
from .operations import ApiCall, ApiError, Operation, Page, checked


class OverrideFilter(Page):
    scope_kind: str = ""
    virtual_key_id: str = ""
    provider_id: str = ""
    provider_key_id: str = ""
    search: str = ""


class PriceFilter(Page):
    billableMetricId: str = ""
    feeId: str = ""


class HowToChange(BaseModel):
    merge: bool = False  # `patch` or `properties` key by key, and not as a whole


def _change(call: ApiCall, kind: str, edit: Callable[[Record], Record | None]) -> Record:
    if kind == OVERRIDES and any(record["id"] == call.id for record in call.shop.records.declared):
        raise ApiError(
            409, "This override is declared in the configuration; change it there.", "id"
        )
    try:
        return call.shop.records.change(kind, call.id, edit, call.actor) or {}
    except KeyError:
        raise ApiError(404, "There is no record with this id.", "id") from None


def _changes(call: ApiCall, record: Record, rates: str) -> Mapping[str, object]:
    """`rates` is the field that may be merged with the record's."""
    if not isinstance(call.body, dict):
        raise ApiError(400, "Send a JSON object of the fields to change.")
    given = call.body.get(rates)
    if not (call.query.merge and isinstance(given, dict)):
        return call.body
    return call.body | {rates: record[rates] | given}  # in which a null stands for no value


def _overrides(call: ApiCall) -> list[Record]:
    return [*map(dict, call.shop.records.declared), *call.shop.records.listed(OVERRIDES)]


def _show_override(record: Record) -> Record:
    rates = rates_set_by(record["patch"])
    exact_text = ",".join(f'"{field}":{rate}' for field, rate in rates.items())
    blanks = dict.fromkeys((*ID_FIELDS, "created_at", "updated_at"))
    return (
        blanks
        | shown(record)
        | {"patch": json.loads(f"{{{exact_text}}}"), "pricing_patch": f"{{{exact_text}}}"}
    )


def _list_overrides(call: ApiCall) -> object:
    query = call.query
    if query.scope_kind and query.scope_kind not in SCOPES:
        raise ApiError(400, f"scope_kind must be one of {', '.join(SCOPES)}.", "scope_kind")
    wanted = {
        field: getattr(query, field)
        for field in ("scope_kind", *ID_FIELDS)
        if getattr(query, field)
    }
    found = [
        r
        for r in _overrides(call)
        if wanted.items() <= r.items() and query.search.lower() in r["name"].lower()
    ]
    page = [_show_override(record) for record in query.of(found)]
    return query.listing("pricing_overrides", page, len(found))


def _saved_override(shop: Shop, message: str, record: Record) -> dict[str, object]:
    answer: dict[str, object] = {"message": message, "pricing_override": _show_override(record)}
    if warnings := override_warnings(shop, record):
        answer["warnings"] = warnings
    return answer


def _create_override(call: ApiCall) -> dict[str, object]:
    record = call.shop.records.create(OVERRIDES, checked(Override, call.body).record(), call.actor)
    return _saved_override(call.shop, "Pricing override created", record)


def _update_override(call: ApiCall) -> dict[str, object]:
    def edit(record: Record) -> Record:
        changes = _changes(call, record, "patch")
        kept = {key: value for key, value in record.items() if key in Override.model_fields}
        scope = changes.get("scope_kind")
        if isinstance(scope, str) and scope in SCOPES and scope != record["scope_kind"]:
            kept = {
                key: value
                for key, value in kept.items()
                if key not in ID_FIELDS or key in SCOPES[scope]
            }
        return checked(Override, {**kept, **changes}).record()

    updated = _change(call, OVERRIDES, edit)
    return _saved_override(call.shop, "Pricing override updated", updated)


def _delete_override(call: ApiCall) -> dict[str, object]:
    _change(call, OVERRIDES, lambda _: None)
    return {"message": "Pricing override deleted"}


def _in_force(shop: Shop, record: Record) -> str:
    """The id of the newest price object of its metric or fee."""
    return str(shop.records.prices.get(subject_of(record), record)["id"])


def _show_price(shop: Shop, record: Record) -> Record:
    names = {"created_at": "createdAt", "updated_at": "updatedAt"}
    fields = {names.get(key, key): value for key, value in shown(record).items()}
    return {"description": None} | fields | {"inForce": _in_force(shop, record) == record["id"]}


def _saved_price(shop: Shop, record: Record) -> Record:
    answer = _show_price(shop, record)
    if not answer["inForce"]:
        answer["warnings"] = [
            f"this price object is superseded, so it charges nobody; {_in_force(shop, record)} is "
            f"the newest of {subject_of(record)}, so change or delete that one"
        ]
    elif warnings := list(price_warnings(shop, record)):
        answer["warnings"] = warnings
    return answer


def _list_prices(call: ApiCall) -> dict[str, object]:
    query = call.query
    wanted = {
        field: getattr(query, field)
        for field in ("billableMetricId", "feeId")
        if getattr(query, field)
    }
    found = [
        record for record in call.shop.records.listed(PRICES) if wanted.items() <= record.items()
    ]
    pagination = {"limit": query.limit, "offset": query.offset, "total": len(found)}
    return {
        "data": [_show_price(call.shop, record) for record in query.of(found)],
        "pagination": pagination,
    }


def _create_price(call: ApiCall) -> Record:
    fields = checked(PriceObject, call.body).record()
    return _saved_price(call.shop, call.shop.records.create(PRICES, fields, call.actor))


def _update_price(call: ApiCall) -> Record:
    def edit(record: Record) -> Record:
        kept = {key: value for key, value in record.items() if key in PriceObject.model_fields}
        kept["feature"] = next(iter(record["features"]), None)
        return checked(PriceObject, {**kept, **_changes(call, record, "properties")}).record()

    return _saved_price(call.shop, _change(call, PRICES, edit))


def _audit(call: ApiCall) -> dict[str, object]:
    limit, offset = call.query.limit, call.query.offset
    changes = islice(call.shop.store.scan(AUDIT, newest_first=True), offset, offset + limit)
    listed = [
        change | {side: change[side] and shown(change[side]) for side in ("before", "after")}
        for change in changes
    ]
    return {"changes": listed, "count": len(listed), "limit": limit, "offset": offset}


def _get_override(call: ApiCall) -> dict[str, object]:
    return {"pricing_override": _show_override(call.record_in(_overrides(call)))}


def _get_price(call: ApiCall) -> Record:
    return _show_price(call.shop, call.record_in(call.shop.records.listed(PRICES)))


_OVERRIDES = "/api/governance/pricing-overrides"
_PRICES = "/v0/prices"
_AN_OVERRIDE = {
    "name": "Cheaper input",
    "scope_kind": "global",
    "match_type": "wildcard",
    "pattern": "gpt-4o*",
    "request_types": ["chat_completion"],
    "patch": {"input_cost_per_token": 0.000002},
}
_A_PRICE = {
    "invoiceDisplayName": "Pages",
    "billableMetricId": "bm_pages",
    "paymentTerm": "instant",
    "model": "standard",
    "properties": {"unitPrice": "0.002"},
}
OPERATIONS = (
    Operation(
        "GET", _OVERRIDES, "List overrides, oldest first", _list_overrides, query=OverrideFilter
    ),
    Operation(
        "POST",
        _OVERRIDES,
        "Create an override",
        _create_override,
        201,
        body=Override,
        example=_AN_OVERRIDE,
        new_id="/pricing_override/id",
    ),
    Operation("GET", _OVERRIDES + "/{id}", "Read an override", _get_override),
    Operation(
        "PUT",
        _OVERRIDES + "/{id}",
        "Change an override",
        _update_override,
        query=HowToChange,
        body=Override,
        partial=True,
    ),
    Operation("DELETE", _OVERRIDES + "/{id}", "Delete an override", _delete_override),
    Operation("GET", _PRICES, "List price objects, oldest first", _list_prices, query=PriceFilter),
    Operation(
        "POST",
        _PRICES,
        "Create a price object",
        _create_price,
        201,
        body=PriceObject,
        example=_A_PRICE,
        new_id="/id",
    ),
    Operation("GET", _PRICES + "/{id}", "Read a price object", _get_price),
    Operation(
        "PATCH",
        _PRICES + "/{id}",
        "Change a price object",
        _update_price,
        query=HowToChange,
        body=PriceObject,
        partial=True,
    ),
    Operation(
        "DELETE",
        _PRICES + "/{id}",
        "Delete a price object",
        lambda c: _change(c, PRICES, lambda _: None),
        204,
    ),
    *route_prices.OPERATIONS,
    Operation("GET", "/api/governance/audit", "List changes, newest first", _audit, query=Page),
)
