"""The admin API's operations on the ledger."""

from itertools import islice
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field, StringConstraints
from starlette.responses import Response

from x402_pricing.shop.for_operators import (
    Filter,
    NotWaiting,
    Record,
    Shop,
    Strict,
    WrongWord,
    payments_as_csv,
    read_filter,
    read_zone,
)

from .operations import MAX_PAGE, ApiCall, ApiError, Operation, checked, csv_file, refusing

_PAYMENTS = "/api/payments"


class ExportFilter(BaseModel):
    """For every match, so it has no limit."""

    model_config = ConfigDict(defer_build=True)
    state: str = ""
    route: str = ""
    payer: str = ""
    buyer: str = ""
    transaction: str = ""
    attention: bool | None = None
    money: str = ""
    since: str = ""
    until: str = ""
    time_zone: str = ""
    before: str = ""

    def read(self, shop: Shop) -> tuple[Filter, list[str]]:
        """With warnings."""
        with refusing():
            return read_filter(shop, **self.model_dump(exclude={"limit"}))


class PaymentFilter(ExportFilter):
    limit: Annotated[int, Field(ge=1, le=10 * MAX_PAGE)] = MAX_PAGE


class Resolution(Strict):
    charged: Annotated[bool, Field(strict=True)] | None = None
    transaction: Annotated[str, StringConstraints(strip_whitespace=True, max_length=200)] | None = (
        None
    )


def find_payments(call: ApiCall) -> tuple[list[Record], bool]:
    """A page, and whether there are more."""
    return _page_of(call, call.query.read(call.shop)[0])


def _page_of(call: ApiCall, wanted: Filter) -> tuple[list[Record], bool]:
    limit = call.query.limit
    rows = list(islice(call.shop.search().rows(wanted), limit + 1))
    return rows[:limit], len(rows) > limit


def _list_payments(call: ApiCall) -> dict[str, object]:
    wanted, warnings = call.query.read(call.shop)
    rows, has_more = _page_of(call, wanted)
    answer: dict[str, object] = {"payments": rows, "has_more": has_more}
    return answer | {"warnings": warnings} if warnings else answer


def export_payments(call: ApiCall) -> Response:
    wanted, _ = call.query.read(call.shop)
    rows = call.shop.search(newest_first=False).rows(wanted)
    zone = read_zone(call.query.time_zone) if call.query.time_zone else None
    return csv_file("payments.csv", payments_as_csv(rows, zone, is_a_file=True))


def get_payment(call: ApiCall) -> Record:
    row = call.shop.search().row(call.id) if len(call.id) < 100 else None
    if row is None:
        raise ApiError(404, "There is no payment with this id.", "id")
    return row


def _resolve(call: ApiCall) -> Record:
    found = checked(Resolution, call.body)
    get_payment(call)
    try:
        call.shop.resolve(call.id, found.charged, found.transaction or None, call.actor)
    except NotWaiting:
        raise ApiError(
            409, "This payment is not waiting for a person, and there is nothing to correct.", "id"
        ) from None
    except WrongWord as error:
        raise ApiError(400, f"{error.field}: {error}", error.field) from None
    return get_payment(call)


OPERATIONS = (
    Operation("GET", _PAYMENTS, "List payments, newest first", _list_payments, query=PaymentFilter),
    Operation("GET", _PAYMENTS + "/{id}", "Read a payment", get_payment),
    Operation(
        "POST",
        _PAYMENTS + "/{id}/resolve",
        "Resolve a payment, which moves no money",
        _resolve,
        body=Resolution,
        needs_body=False,
        example={"charged": False},
    ),
)
