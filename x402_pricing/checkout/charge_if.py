"""Asking a route's `charge_if` whether a response is to be charged for."""

from collections.abc import Mapping
from functools import cache
from typing import Any

from ..errors import log
from ..flow import Flow
from ..web.price_request import as_price_request
from ..web.reader import RequestReader
from ..web.replies import Headers
from ..web.request import SampleRequest
from .sale import Sale


class SeenResponse:
    """What `charge_if` is given. Its headers and its body are read as a request's are."""

    def __init__(self, status: int, reader: RequestReader) -> None:
        self.status = status
        self._message = as_price_request(reader)

    @property
    def headers(self) -> Mapping[str, str]:
        return self._message.headers

    @property
    def body(self) -> Any:
        return self._message.body

    @property
    def raw_body(self) -> bytes:
        return self._message.raw_body


class _BodyIsToCome(Exception):
    pass


class _Message(SampleRequest):
    def run(self) -> None:
        raise _BodyIsToCome


def ask_charge_if(sale: Sale, status: int, headers: Headers, body: bytes | None) -> Flow[bool]:
    """Waives the sale if it says so. Gives False if it needs the body, and that is None.

    The body must not be compressed.
    """
    function = sale.route.definition.charge_if
    assert function
    kept = [each for each in headers if each[0].lower() != "content-encoding"]
    message = _Message("", "", "", kept, b"")
    message.raw_body = body
    reader = RequestReader(message)
    try:
        answer = yield from function.call(reader, SeenResponse(status, reader))
        if answer is None:
            _warn_of_none(sale.route.name)
        if not answer:
            sale.payment._waiver = "waived by charge_if"
    except _BodyIsToCome:
        return False
    except Exception:
        log.exception("the charge_if of %s failed, so the response is charged for", sale.route.name)
    return True


@cache  # once for each route
def _warn_of_none(route_name: str) -> None:
    log.warning(
        "the charge_if of %s gave None, so nothing was charged; return True or False", route_name
    )
