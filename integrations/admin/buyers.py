"""The admin API's operations on buyers and their keys."""

from collections.abc import Sequence

from x402_pricing.shop.for_operators import (
    KEYS,
    NewKey,
    Record,
    debts_of,
    format_money,
    list_buyers,
    plain,
    shown,
    update_buyer_list,
)

from .operations import ApiCall, Operation, Page, checked

_KEYS = "/api/governance/virtual-keys"


class BuyerFilter(Page):
    search: str = ""


def _with_balances(call: ApiCall, keys: Sequence[Record]) -> list[Record]:
    debts = debts_of(call.shop.store, [key["id"] for key in keys])
    return [shown(key) | {"balance": plain(debt)} for key, debt in zip(keys, debts, strict=True)]


def _list_buyers(call: ApiCall) -> object:
    store, now, query = call.shop.store, call.shop.settings.clock(), call.query
    update_buyer_list(store, now)
    buyers, count, owed = list_buyers(store, now, query.search, query.offset, query.limit)
    listing = call.query.listing("buyers", buyers, count)
    return listing | {"total_balance": plain(owed)}


def _list_keys(call: ApiCall) -> object:
    keys = call.shop.records.listed(KEYS)
    return call.query.listing("virtual_keys", _with_balances(call, call.query.of(keys)), len(keys))


def _with_value(record: Record, value: str) -> dict[str, object]:
    return {
        "message": "Keep the value: it is not shown again",
        "virtual_key": shown(record) | {"value": value},
    }


def _create_key(call: ApiCall) -> dict[str, object]:
    return _with_value(*call.shop.records.create_key(checked(NewKey, call.body).name, call.actor))


def _rotate_key(call: ApiCall) -> dict[str, object]:
    records = call.shop.records
    before = call.record_in(records.listed(KEYS))
    answer = _with_value(*records.rotate_key(before["id"], call.actor))
    if before["revoked_at"]:
        answer["warnings"] = ["It was revoked, and now works again with this value."]
    return answer


def _revoke_key(call: ApiCall) -> dict[str, object]:
    records = call.shop.records
    key_id = call.record_in(records.listed(KEYS))["id"]
    [debt] = debts_of(call.shop.store, [key_id])
    key = shown(records.revoke_key(key_id, call.actor) or {}) | {"balance": plain(debt)}
    answer: dict[str, object] = {"message": "Virtual key revoked", "virtual_key": key}
    if debt:
        answer["warnings"] = [f"It owes {format_money(debt)}, and can still read and pay its tab."]
    return answer


OPERATIONS = (
    Operation(
        "GET",
        "/api/buyers",
        "List buyers, those who owe most first",
        _list_buyers,
        query=BuyerFilter,
    ),
    Operation("GET", _KEYS, "List virtual keys", _list_keys, query=Page),
    Operation(
        "POST",
        _KEYS,
        "Create a virtual key",
        _create_key,
        201,
        body=NewKey,
        example={"name": "Acme"},
        new_id="/virtual_key/id",
    ),
    Operation("POST", _KEYS + "/{id}/rotate", "Rotate a virtual key", _rotate_key),
    Operation("DELETE", _KEYS + "/{id}", "Revoke a virtual key", _revoke_key),
)
