"""A route that is on sale: its price, bound to a shop's engines, wallets and facilitator."""

from hashlib import sha256
from typing import TYPE_CHECKING

from ..config.routes import RouteSpec
from ..flow import Flow
from ..prices.binding import bind_price
from ..prices.fixed import Fixed
from ..prices.offer import Offer
from ..protocol.extensions import Extensions
from ..protocol.requirements import Accepts
from ..protocol.route_accepts import RouteAccepts
from ..web.replies import Reply
from ..web.request import Request
from .sale import Sale
from .sequence import checkout

if TYPE_CHECKING:
    from .shop import Shop


class Route:
    def __init__(self, shop: "Shop", method: str, path: str, spec: RouteSpec, template: str | None = None) -> None:
        settings, options = shop.settings, spec.options
        self.shop, self.method, self.template, self.spec = shop, method, template or path, spec
        self.name = f"{method} {path}"
        self.price = spec.price or settings.default_price
        self.payees = settings.payees_of(spec)
        self.timeout = int(options.timeout or settings.root.defaults.timeout)
        self.margin = min(10.0, self.timeout / 2)  # seconds before its expiry by which an authorization is settled
        self.upfront = (options.settle or settings.root.settle) == "before"
        self.fingerprint = sha256(repr((self.name, self.payees, self.upfront)).encode()).hexdigest()[:16]
        upstream = settings.root.upstreams.get(options.upstream or "")
        self.provider_key = options.provider_key or (upstream.provider_key if upstream else None)
        # A fixed ending of the upstream's path says best what kind of model call this is.
        self.upstream_path = options.path if options.path and not options.path.endswith("}") else None
        self.quotes_given = 0
        resource = {"description": options.description, "mimeType": options.mime_type}
        extensions = Extensions(options.extensions, spec.bazaar, method, self.template)
        self.accepts = RouteAccepts(
            shop.facilitator,
            self.name,
            self.payees,
            self.timeout,
            self.upfront,
            {key: value for key, value in resource.items() if value},
            extensions,
        )

        parts = list(dict.fromkeys(self.price.walk()))
        self.metered = any(part.metered for part in parts)
        self.inputs = bind_price(self.price, self.name, shop.engines, self.provider_key, self.upstream_path)
        self.fixed: Offer | None = shop.lifted(self.price.offer) if type(self.price) is Fixed else None
        self.free = self.fixed is not None and not self.fixed.amount

    def enter(self, request: Request) -> Flow[Reply | Sale]:
        return checkout(self, request)

    def accepts_for(self, offer: Offer) -> Flow[Accepts]:
        route = self.shop.tab_route if offer.bill else self
        return route.accepts.get(offer.meter is not None, offer.pay_to)
