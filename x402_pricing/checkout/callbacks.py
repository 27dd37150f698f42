"""The seller's callbacks. None of them can break a payment."""

from collections.abc import Callable, Mapping
from inspect import isawaitable

from ..errors import log, printable
from ..flow import Await, Flow
from ..payment import Payment
from ..web.price_request import RequestFunction
from ..web.reader import RequestReader


class Callbacks:
    def __init__(self, by_name: Mapping[str, Callable[..., object]]) -> None:
        self.by_name = by_name
        self.exempt = RequestFunction(by_name["exempt"]) if "exempt" in by_name else None
        self.identify = RequestFunction(by_name["identify"]) if "identify" in by_name else None
        self.hear_of_unpaid = bool(by_name.keys() & {"exempt", "identify", "on_quoted"})

    def is_exempt(self, reader: RequestReader) -> Flow[bool]:
        answer = yield from _ask(self.exempt, reader)
        return bool(answer)

    def buyer_of(self, reader: RequestReader) -> Flow[str | None]:
        answer = yield from _ask(self.identify, reader)
        if answer is None or answer == "" or isinstance(answer, bool):
            return None
        return str(answer)

    def announce_flag(self, payment: Payment) -> Flow[None]:
        """Every new flag comes here once, after it has been written, whoever raised it."""
        why = f" ({payment.reason})" if payment.reason else ""
        log.error(
            "payment %s needs a person: %s", payment.id, printable(f"{payment.attention}{why}")
        )
        return self.notify("on_flagged", payment)

    def notify(self, name: str, payment: Payment) -> Flow[None]:
        if name not in self.by_name:
            return
        try:
            result = self.by_name[name](payment)
            if isawaitable(result):
                yield Await(result)
        except Exception:
            log.exception("the %s callback failed; the payment is not affected", name)


def _ask(callback: RequestFunction | None, reader: RequestReader) -> Flow[object]:
    """If it fails, the caller is an ordinary buyer."""
    if callback is None:
        return None
    try:
        return (yield from callback.call(reader))
    except Exception:
        log.exception("the callback %s failed; the request goes on without it", callback.name)
        return None
    finally:
        reader.forget()  # a quote covers who the buyer is, not the credentials that showed it
