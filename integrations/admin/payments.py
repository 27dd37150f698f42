"""The admin API's operations on the ledger."""

from itertools import islice
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field, StringConstraints

from x402_pricing.errors import ConfigError
from x402_pricing.shop.for_operators import (
    Filter,
    NotWaiting,
    Record,
    Strict,
    WrongWord,
    read_filter,
)

from .operations import MAX_PAGE, ApiCall, ApiError, Operation, checked

_PAYMENTS = "/api/payments"


class PaymentFilter(BaseModel):
    model_config = ConfigDict(defer_build=True)
    state: str = ""
    route: str = ""
    payer: str = ""
    buyer: str = ""
    transaction: str = ""
    attention: bool | None = None
    since: str = ""
    before: str = ""
    limit: Annotated[int, Field(ge=1, le=10 * MAX_PAGE)] = MAX_PAGE

    def read(self) -> Filter:
        try:
            return read_filter(**self.model_dump(exclude={"limit"}))
        except ConfigError as error:
            raise ApiError(400, str(error), str(error._keys[0])) from None


class Resolution(Strict):
    charged: Annotated[bool, Field(strict=True)] | None = None
    transaction: Annotated[str, StringConstraints(strip_whitespace=True, max_length=200)] | None = (
        None
    )


def find_payments(call: ApiCall) -> tuple[list[Record], bool]:
    """A page, and whether there are more."""
    limit = call.query.limit
    rows = list(islice(call.shop.search().rows(call.query.read()), limit + 1))
    return rows[:limit], len(rows) > limit


def _list_payments(call: ApiCall) -> dict[str, object]:
    rows, has_more = find_payments(call)
    return {"payments": rows, "has_more": has_more}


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
