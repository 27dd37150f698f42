"""The settings, read and checked against one another."""

import copy
import time
from collections.abc import Callable, Mapping
from pathlib import Path

from ..billing.records import KEY_PREFIX
from ..billing.schemas import read_override
from ..checkout.route import RouteDefinition
from ..documents.functions import read_function
from ..errors import ConfigError, log, under
from ..prices.base import Choice
from ..prices.fixed import Fixed
from ..prices.kinds.access_pass import AccessPass
from ..prices.kinds.free_tier import FreeTier
from ..prices.kinds.match import Match
from ..prices.kinds.metered import Metered
from ..prices.kinds.paid_to import PaidTo
from ..prices.kinds.quantity import ByQuantity
from ..prices.spelling import as_price
from ..protocol.descriptions import Resource
from ..protocol.facilitator import cdp
from ..protocol.facilitator.client_interface import FacilitatorClient
from ..protocol.facilitator.clients import FacilitatorAddress
from ..protocol.networks import DEFAULT_NETWORK, Asset, Payee, check_wallet, find_asset, fits
from ..protocol.schemes.channel_offer import ChannelTerms
from ..protocol.sign_in import SIGN_IN
from ..rates.cards.layers import Cards
from ..rates.cards.table import per_million_in_doubt
from ..values.money import parse_money
from ..web.patterns import Pattern, parse_pattern
from ..web.proxies import Proxies
from ..web.tool_request import TOOL
from .facilitators import read_facilitator
from .misplaced import refuse_key_as_route
from .routes import RouteSpec, check_tool_name, read_route, read_tool, target_of
from .schema import Accept, Channels, Root
from .sources import Sources

MIN_ADMIN_TOKEN = 16
_PLAY_WALLET = "0x" + "11" * 20


class Settings:
    """Raises `ConfigError`.

    With `selling` off, as for reading the ledger, no wallet is needed and no route is kept.
    `in_test` needs neither a wallet nor the facilitator's keys, and must be followed by `through`.
    """

    def __init__(
        self,
        config: object = None,
        arguments: Mapping[str, object] | None = None,
        app_config: Mapping[str, object] | None = None,
        selling: bool = True,
        in_test: bool = False,
    ) -> None:
        self.selling = selling
        self._in_test = in_test
        self._decimals: dict[tuple[str, str], int] = {}  # by network and asset
        self._sources = Sources(config, arguments, app_config, in_test)
        self.folder = self._sources.folder
        self.secrets_in_use = self._sources.secrets_in_use
        try:
            self._read(Root.read(self._sources.fields), selling)
        except ConfigError as error:
            raise self.explain(error) from None

    def through(self, facilitator: FacilitatorClient, store: str) -> "Settings":
        """The same routes, networks and wallets, cut off from the real facilitator, store and chain."""
        other = copy.copy(self)
        other.root = self.root.model_copy(update={"store": store, "rpc": {}, "reconcile": False})
        other.facilitator, other._in_test = facilitator, False
        other.payees = other._payees(self._accepts, {})
        return other

    def explain(self, error: ConfigError) -> ConfigError:
        return self._sources.explain(error)

    def _read(self, root: Root, selling: bool) -> None:
        self.root = root
        self.clock = root.clock or time.time
        self._wallets = (root.pay_to or {}) | (root.wallets or {})
        if self._in_test and not self._wallets:
            self._wallets = {"": _PLAY_WALLET}
        with under("network"):
            if root.network and root.accepts:
                raise ConfigError("network and accepts say the same thing; keep one")
        self._accepts = root.accepts or [
            Accept.model_construct(network=n) for n in root.network or [DEFAULT_NETWORK]
        ]
        with under("defaults", "price"):
            self.default_price = as_price(root.defaults.price, self.folder)
            if any(
                isinstance(part, Choice) and not part.fallback for part in self.default_price.walk()
            ):
                raise ConfigError(
                    "the default price cannot fall back on itself; give it a fallback"
                )
        self.default_price.warn_of_doubts("defaults.price")
        self.facilitator = self._read_facilitator()
        is_cdp = isinstance(self.facilitator, FacilitatorAddress) and self.facilitator.is_cdp
        if is_cdp and "min_charge" not in root.model_fields_set:
            root.min_charge = parse_money(cdp.MIN_CHARGE)
        self.channel_terms = _channel_terms(root.channels or Channels.model_construct())
        self.proxies = self._read_proxies()
        self.callbacks: dict[str, Callable[..., object]] = {}
        for name in ("exempt", "identify", "on_quoted", "on_settled", "on_failed", "on_flagged"):
            with under(name):
                if getattr(root, name) is not None:
                    self.callbacks[name] = read_function(getattr(root, name), self.folder)
        self.cards = Cards(self._path("custom_pricing_file"), self._path("litellm_prices"))
        self.overrides = []
        for index, override in enumerate(root.overrides):
            with under("overrides", index):
                self.overrides.append(read_override(override, index))
        for record in self.overrides:
            for doubt in per_million_in_doubt(record["patch"]):
                log.warning("override %s: %s", record["name"], doubt)
        with under("admin", "token"):
            if root.admin.token is not None:
                check_admin_token(root.admin.token)
        blamed = next((key for key in ("accepts", "network") if getattr(root, key)), "pay_to")
        with under(blamed):
            self.payees = self._payees(self._accepts, {}) if selling else []
        self._every_accept = list(self._accepts)
        self.routes: dict[str, tuple[Pattern, RouteSpec]] = {}
        for key, given in root.routes.items():
            with under("routes", key):
                refuse_key_as_route(key)
                pattern = parse_pattern(key)
                spec = read_route(given, self.folder, self.default_price)
                name = f"{pattern.method} {pattern.path}"
                if name in self.routes:
                    raise ConfigError("this route is given twice; keep one")
                self._take_in(spec)
                self.routes[name] = pattern, spec
        self.tools: dict[str, RouteSpec] = {}
        for name, given in root.tools.items():
            with under("tools", name):
                check_tool_name(name)
                self.tools[name] = read_tool(given, self.folder, self.default_price)
                self._take_in(self.tools[name])
        if not selling:
            self.routes.clear()
            self.tools.clear()

    def _take_in(self, spec: RouteSpec) -> None:
        if self.selling:
            self._payees_of(spec)
        self._every_accept += spec.options.accepts or []

    def _path(self, name: str) -> Path | None:
        given = getattr(self.root, name)
        if given is None:
            return None
        path = (self.folder if self._sources.is_from_file(name) else Path()) / Path(
            given
        ).expanduser()
        with under(name):
            if not path.is_file():
                raise ConfigError(
                    f"there is no file {path}; a relative path starts at the configuration's folder"
                )
        return path

    def _read_facilitator(self) -> FacilitatorAddress | FacilitatorClient:
        given, settlement = self.root.facilitator, self.root.settlement
        given = (settlement and settlement.url) or given
        from_environment = self._sources.is_from_environment("facilitator")
        with under("facilitator"):
            return read_facilitator(
                given,
                Path() if from_environment else self.folder,
                self.selling and not self._in_test,
            )

    @property
    def names_a_facilitator(self) -> bool:
        return not isinstance(self.facilitator, FacilitatorAddress) or bool(self.facilitator.url)

    @property
    def top_level_wallets(self) -> set[str]:
        return {*self._wallets.values(), *(payee.address for payee in self.payees)}

    def _read_proxies(self) -> Proxies:
        trust = self.root.gateway.trust_proxy
        if trust and trust.hops != 0 and not self.root.trusted_proxies:
            with under("gateway", "trust_proxy"):
                return Proxies(trust.cidrs, trust.hops)
        with under("trusted_proxies"):
            return Proxies(self.root.trusted_proxies)

    def _payees(self, accepts: list[Accept], own: Mapping[str, str]) -> list[Payee]:
        """With `own` wallets, a network that none of them fits is left out: its money would go to someone else."""
        payees = []
        for index, accept in enumerate(accepts):
            with under(index):
                wallets = own or ({"": accept.pay_to} if accept.pay_to else self._wallets)
                address = wallets.get(accept.network) or wallets.get("")
                if address and fits(address, accept.network):
                    asset = find_asset(accept.network, accept.asset, accept.decimals, accept.extra)
                    self._check_asset(asset, address)
                    self._show_to_sandbox(asset)
                    payees.append(Payee(asset, address))
                elif not own:
                    break
        else:
            if payees:
                return payees
        if not (own or self._wallets):
            raise ConfigError(
                "pay_to is not set; give your wallet's address as pay_to, or set X402_PAY_TO"
            )
        raise ConfigError(
            f"no wallet address fits {accept.network}; give one in pay_to, or by network in wallets"
        )

    def _check_asset(self, asset: Asset, pay_to: str) -> None:
        check_wallet(pay_to, asset)
        decimals = self._decimals.setdefault((asset.network, asset.address), asset.decimals)
        if decimals != asset.decimals:
            raise ConfigError(
                f"this asset has {decimals} decimals elsewhere in the settings; give it the same"
            )

    def _show_to_sandbox(self, asset: Asset) -> None:
        """Known by its method, since its module is slow to load."""
        take_asset = getattr(self.facilitator, "_take_asset", None)
        if take_asset and not self._in_test:
            take_asset(asset)

    def asset_at(self, network: str, address: str) -> Asset:
        """That of a past payment. Only the settings know a token that the SDK does not."""
        for accept in self._every_accept:
            if accept.network == network and (accept.asset or "").lower() == address.lower():
                return find_asset(network, address, accept.decimals, accept.extra)
        return find_asset(network, address, None, {})

    def define_route(
        self, method: str, path: str, spec: RouteSpec, template: str | None = None
    ) -> RouteDefinition:
        options, root = spec.options, self.root
        upstream = root.upstreams.get(options.upstream or "")
        pattern, configured = self.routes.get(f"{method} {path}", (None, None))
        price = spec.price or self.default_price
        if spec.payee and not (isinstance(price, Fixed) and not price.offer.amount):
            price = PaidTo(price, spec.payee)
        return RouteDefinition(
            method=method,
            path=path,
            template=template or path,
            price=price,
            payees=self._payees_of(spec),
            timeout=int(options.timeout or root.defaults.timeout),
            upfront=(options.settle or root.settle) == "before" and not spec.charge_if,
            resource=Resource(
                url=options.resource,
                description=options.description,
                mime_type=options.mime_type,
                service_name=options.service_name,
                tags=options.tags,
                icon_url=options.icon_url,
            ),
            extensions=options.extensions,
            bazaar=spec.bazaar,
            provider_key=options.provider_key or (upstream.provider_key if upstream else None),
            target=target_of(pattern, spec, root) if pattern and configured is spec else None,
            takes_version_1=root.version_1 and method != TOOL,
            is_quoted=options.quote,
            charge_if=spec.charge_if,
            origin=None if method == TOOL else root.sign_in,
            needs_a_wallet=options.sign_in,
        )

    def _payees_of(self, spec: RouteSpec) -> list[Payee]:
        """Also checks the route against the rest of the settings."""
        options, parts = spec.options, list((spec.price or self.default_price).walk())
        with under("sign_in"):
            if options.sign_in and not self.root.sign_in:
                raise ConfigError(
                    "a wallet signs in to your public origin; give that as the top-level "
                    "setting sign_in, such as https://api.example.com"
                )
        with under("extensions", SIGN_IN):
            if SIGN_IN in options.extensions and self.root.sign_in:
                raise ConfigError("the setting sign_in declares this where it helps; remove it")
        with under("pay_to" if options.pay_to else "accepts"):
            own = options.accepts or options.pay_to
            payees = (
                self._payees(options.accepts or self._accepts, options.pay_to or {})
                if own
                else self.payees
            )
        addresses = [
            rule.pay_to
            for part in parts
            if isinstance(part, Match)
            for rule in part.rules
            if rule.pay_to
        ]
        for address in addresses:
            if not any(fits(address, payee.asset.network) for payee in payees):
                raise ConfigError(f"a rule's pay_to, {address}, fits none of this route's networks")
            for payee in payees:
                check_wallet(address, payee.asset)
        for part in parts:
            if isinstance(part, ByQuantity):
                part.require_quantity()
            if isinstance(part, ByQuantity | AccessPass | Metered) and any(
                isinstance(inner, FreeTier) for inner in part.walk()
            ):
                raise ConfigError(
                    "a free tier counts whole requests; put it around the other price"
                )
        flows = [payee.asset.extra.get("paymentFlow") for payee in payees]
        if spec.charge_if and (options.settle == "before" or "upfront" in flows):
            raise ConfigError(
                "charge_if decides after the handler; remove settle: before, or paymentFlow: upfront"
            )
        if any(part.metered for part in parts):
            if options.settle == "before":
                raise ConfigError(
                    "a metered charge is not known before the handler; remove settle: before"
                )
            if not any(payee.asset.network.startswith("eip155:") for payee in payees):
                raise ConfigError(
                    "metered prices need the upto scheme, which only EVM networks have"
                )
        return payees


def _channel_terms(given: Channels) -> ChannelTerms:
    authorizer = None
    if given.authorizer_key:
        from eth_account import Account

        authorizer = Account.from_key(given.authorizer_key)
    return ChannelTerms(
        withdraw_delay=given.withdraw_delay,
        min_deposit=given.min_deposit,
        collect_at=given.collect_at,
        collect_after=given.collect_after,
        look_every=given.look_every,
        max_unchecked=given.max_unchecked,
        authorizer=authorizer,
    )


def check_admin_token(token: str) -> None:
    if len(token) < MIN_ADMIN_TOKEN:
        raise ConfigError(
            f"the admin token needs {MIN_ADMIN_TOKEN} characters or more; make a random one"
        )
    if token.startswith(KEY_PREFIX):
        raise ConfigError("a buyer's key cannot be the admin token; make a random one")
