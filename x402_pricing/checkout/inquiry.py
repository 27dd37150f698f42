"""One request while it is being priced."""

from typing import TYPE_CHECKING

from ..billing.records import KEY_PREFIX, key_hash
from ..errors import log
from ..flow import Flow
from ..prices.context import PriceContext
from ..web.price_request import RequestFunction
from ..web.reader import RequestReader
from ..web.request import Request

if TYPE_CHECKING:
    from .route import Route


class Inquiry(PriceContext):
    engines: tuple[str, ...] = ()
    vouched = False  # paid for, or on a known buyer's account: its demand counts in full

    def __init__(self, request: Request, route: "Route") -> None:
        super().__init__(RequestReader(request), route.inputs, route.shop.shared_inputs)
        self.request, self.sold_by, self.shop = request, route, route.shop
        request.max_body = route.shop.max_body

    def ask(self, callback: RequestFunction) -> Flow[object]:
        """The answer of `exempt` or `identify`. If one fails, the caller is an ordinary buyer."""
        try:
            return (yield from callback.call(self.reader))
        except Exception:
            log.exception("the callback %s failed; the request goes on without it", callback.name)
            return None
        finally:
            self.reader.forget()  # a quote covers who the buyer is, not the credentials that showed it

    def identify(self) -> Flow[None]:
        shop = self.shop
        if shop.identify:
            answer = yield from self.ask(shop.identify)
            self.buyer = None if answer is None or answer == "" or isinstance(answer, bool) else str(answer)
        if self.buyer is None and shop.records.buyers:
            scheme, _, bearer = (self.request.header("authorization") or "").partition(" ")
            for key in (bearer.strip() if scheme.lower() == "bearer" else "", self.request.header("x-api-key") or ""):
                if key.startswith(KEY_PREFIX):
                    self.buyer = self.buyer or shop.records.buyers.get(key_hash(key))
