"""A route that is on sale: its price, bound to a shop's engines, wallets and facilitator."""

import copy
from collections.abc import Mapping
from hashlib import sha256
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

from ..config.routes import RouteSpec
from ..config.settings import Payee
from ..discovery import example_of
from ..documents.validation import plain_data
from ..errors import ConfigError
from ..flow import Flow
from ..networks import fits, is_evm
from ..prices.binding import bind_price
from ..prices.fixed import Fixed
from ..prices.offer import Offer
from ..web.patterns import ANY_METHOD
from ..web.replies import Reply
from ..web.request import Request
from .challenges import Option, Terms
from .sale import Sale
from .sequence import checkout

if TYPE_CHECKING:
    from .shop import Shop

_MAX_TERMS = 256  # a function may name a different wallet every time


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
        self.input_schema: Mapping[str, Any] | None = None  # what a framework knows of the input, for Bazaar
        self.quotes_given = 0
        self._terms: dict[tuple[bool, str | None], Terms] = {}

        parts = list(dict.fromkeys(self.price.walk()))
        self.metered = any(part.metered for part in parts)
        self.inputs = bind_price(self.price, self.name, shop.engines, self.provider_key, self.upstream_path)
        self.fixed: Offer | None = shop.lifted(self.price.offer) if type(self.price) is Fixed else None
        self.free = self.fixed is not None and not self.fixed.amount

    def enter(self, request: Request) -> Flow[Reply | Sale]:
        return checkout(self, request)

    def known_terms(self, offer: Offer) -> Terms | None:
        return None if offer.bill else self._terms.get((offer.meter is not None, offer.pay_to))

    def terms(self, offer: Offer) -> Flow[Terms]:
        if offer.bill:
            return (yield from self.shop.tab_route.terms(offer._replace(bill=None)))
        if terms := self.known_terms(offer):
            return terms
        metered = offer.meter is not None
        wanted = {
            ("upto" if metered else "exact", payee.asset.network) for payee in self.payees_for(metered, offer.pay_to)
        }
        yield from self.shop.facilitator.reach(wanted)
        return self.build_terms(metered, offer.pay_to)

    def payees_for(self, metered: bool, pay_to: str | None) -> list[Payee]:
        payees = [payee for payee in self.payees if is_evm(payee.asset.network) or not metered]
        if pay_to:
            payees = [payee._replace(address=pay_to) for payee in payees if fits(pay_to, payee.asset.network)]
        if not payees:
            raise ConfigError(f"{self.name} accepts no network on which this price can be paid; add one")
        return payees

    def build_terms(self, metered: bool, pay_to: str | None) -> Terms:
        build, scheme = self.shop.facilitator.requirements, "upto" if metered else "exact"
        options = [
            Option(build(payee, scheme, self.timeout, self.upfront and not metered), payee.asset.decimals)
            for payee in self.payees_for(metered, pay_to)
        ]
        given = self.spec.options
        resource = {"description": given.description, "mimeType": given.mime_type}
        terms = Terms(options, {key: value for key, value in resource.items() if value}, self._extensions())
        if len(self._terms) < _MAX_TERMS:
            self._terms[metered, pay_to] = terms
        return terms

    def describe_input(self, schema: Mapping[str, Any]) -> None:
        self.input_schema = schema
        self._terms.clear()

    def _extensions(self) -> dict[str, Any]:
        extensions, bazaar = copy.deepcopy(self.spec.options.extensions), self.spec.bazaar
        if not bazaar and "bazaar" not in extensions:
            return extensions
        from x402.extensions.bazaar import OutputConfig, bazaar_resource_server_extension, declare_discovery_extension

        method = "GET" if self.method == ANY_METHOD else self.method
        if bazaar:
            schema = bazaar.input_schema or dict(self.input_schema or {}) or None
            extensions |= declare_discovery_extension(
                input=bazaar.input or example_of(schema or {"type": "object"}),
                input_schema=schema,
                body_type="json" if method in ("POST", "PUT", "PATCH") else None,
                output=None if bazaar.output is None else OutputConfig(example=plain_data(bazaar.output)),
            )
        pattern = self.template.replace("{", ":").replace("}", "")
        context = SimpleNamespace(method=method, route_pattern=pattern, adapter=SimpleNamespace(get_path=lambda: ""))
        extensions["bazaar"] = bazaar_resource_server_extension.enrich_declaration(extensions["bazaar"], context)
        enriched: dict[str, Any] = plain_data(extensions)
        return enriched
