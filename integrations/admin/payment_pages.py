"""What the dashboard's pages of payments are made from."""

import re
from collections.abc import Iterable
from itertools import islice

from starlette.responses import Response

from x402_pricing.shop.for_operators import (
    KEYS,
    Filter,
    Record,
    Shop,
    can_be_corrected,
    routes_on_record,
    trouble_with,
)

from .operations import ApiCall, ApiError, Operation
from .payments import ExportFilter, PaymentFilter, export_payments, find_payments, get_payment
from .sales import total_of

# Alone, or in an explorer's link.
_TRANSACTION = re.compile(
    r"(?:https?://\S+/)?(?:(?:0x)?([0-9a-f]{64})|([1-9a-z]{80,90}))(?:[/?#]\S*)?", re.IGNORECASE
)
_SHORTENED = re.compile(r"([0-9a-z]{6})(?:…|\.\.\.)(\w{4})")
_ROUTE = re.compile(r"(?:\w+ +|\* +)?/.*|TOOL .+")
_LOOKED_THROUGH = 20_000  # of the latest payments, for a wallet that is given shortened


class PageFilter(PaymentFilter):
    search: str = ""


class PageExport(ExportFilter):
    search: str = ""


def for_the_page(shop: Shop, rows: Iterable[Record]) -> list[Record]:
    now = shop.settings.clock()
    names = {key["id"]: key["name"] for key in shop.records.keys.values()}
    return [
        row | {"trouble": trouble_with(row, now), "buyerName": names.get(row["buyer"])}
        for row in rows
    ]


def _searching(call: ApiCall) -> ApiCall:
    """The same call, with the filter that its search stands for."""
    given = call.query.model_dump()
    if text := given.pop("search").strip():
        name, value = _filter_for(call.shop, text)
        if given[name] not in ("", value):
            raise ApiError(400, f"The {name} is chosen already; clear one of the two.", "search")
        given[name] = value
    model = PaymentFilter if "limit" in given else ExportFilter
    return call._replace(query=model(**given))


def _filter_for(shop: Shop, text: str) -> tuple[str, str]:
    """One box finds all that the list shows, since each has a shape of its own."""
    keys, folded = shop.records.listed(KEYS), text.casefold()
    if named := [key for key in keys if folded in (key["name"].casefold(), key["hint"])]:
        return "buyer", _the_one_of(named)
    if found := _TRANSACTION.fullmatch(text):
        return "transaction", found[2] or f"0x{found[1]}"
    if _ROUTE.fullmatch(text):
        return "route", text
    if ends := _SHORTENED.fullmatch(text.lower()):
        return "payer", _wallet_with(shop, *ends.groups())
    named = [key for key in keys if folded in key["name"].casefold()]
    if named and next(shop.search().rows(Filter(payer=text)), None) is None:
        return "buyer", _the_one_of(named)
    return "payer", text


def _the_one_of(keys: list[Record]) -> str:
    if len(keys) > 1:
        raise ApiError(400, f"{len(keys)} buyers have such a name; pick one in Buyers.", "search")
    return str(keys[0]["id"])


def _wallet_with(shop: Shop, start: str, end: str) -> str:
    for row in islice(shop.search().rows(Filter()), _LOOKED_THROUGH):
        wallet: str = row["payer"] or ""
        if wallet.lower().startswith(start) and wallet.lower().endswith(end):
            return wallet
    raise ApiError(400, "No recent payment is from such a wallet; give it in full.", "search")


def _payments(call: ApiCall) -> dict[str, object]:
    rows, has_more = find_payments(_searching(call))
    return {"payments": for_the_page(call.shop, rows), "has_more": has_more}


def _total(call: ApiCall) -> dict[str, object]:
    call.shop.routes.discover()
    configured = {route.name for route in call.shop.routes.every()}
    routes = sorted(configured.union(routes_on_record(call.shop)))
    return {"total": total_of(_searching(call)), "routes": routes}


def _export(call: ApiCall) -> Response:
    return export_payments(_searching(call))


def _payment(call: ApiCall) -> Record:
    [payment] = for_the_page(call.shop, [get_payment(call)])
    return payment | {"canCorrect": can_be_corrected(call.shop.store, call.id)}


OPERATIONS = (
    Operation("GET", "/dashboard/payments", "Payments", _payments, query=PageFilter),
    Operation("GET", "/dashboard/total", "Their total, and the routes", _total, query=PageFilter),
    Operation("GET", "/dashboard/payments.csv", "Every match", _export, query=PageExport),
    Operation("GET", "/dashboard/payments/{id}", "One payment", _payment),
)
