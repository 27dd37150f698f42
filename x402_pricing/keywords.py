"""The keywords that integrations take, as types for editors and type checkers.

Do not edit: `make generate` writes this from `config/schema.py`.
"""

from collections.abc import Callable, Mapping, Sequence
from datetime import timedelta
from os import PathLike
from typing import Any, Literal, Required, TypeAlias, TypedDict

from .payment import Payment
from .prices.base import Price
from .prices.kinds.match import Rule
from .prices.spelling import PriceLike
from .protocol.facilitator.client_interface import FacilitatorClient
from .values.money import Money
from .web.price_request import PriceRequest


class PricingBlockKeys(TypedDict, total=False):
    model: Literal["request", "time"] | None
    """With `time`, the route sells a pass. Default: `request`."""
    duration: str | int | timedelta | None
    """How long that pass lasts."""
    price: PriceLike | None
    """Replaces the route's own `price`."""
    match: Sequence[Rule | Mapping[str, Any]] | None
    """Replaces the route's own `match`."""
    fallback: PriceLike | None
    """Replaces the route's own `fallback`."""


class AcceptKeys(TypedDict, total=False):
    network: Required[str]
    """A network, as for the setting `network`."""
    asset: str | None
    """A dollar coin's symbol or address. Default: the network's usual one."""
    decimals: int | None
    """The decimals of an asset that the SDK does not know."""
    extra: Mapping[str, str] | None
    """More for the payment requirements, such as that asset's EIP-712 `name` and `version`. With
    `paymentFlow: upfront`, this way to pay is settled first, whatever `settle` says."""
    pay_to: str | None
    """The address that is paid in this asset."""


class BazaarKeys(TypedDict, total=False):
    input: Mapping[str, object] | None
    """An example of the query or the body."""
    input_schema: Mapping[str, object] | None
    """Its JSON Schema."""
    output: object
    """An example of the response."""
    output_schema: Mapping[str, object] | None
    """The JSON Schema of the response."""


class RouteKeys(TypedDict, total=False):
    match: Sequence[Rule | Mapping[str, Any]] | None
    """Rules that choose a price by the request."""
    fallback: PriceLike | None
    """The price when no rule matches, or when the price has no answer to a request."""
    pricing: PricingBlockKeys | None
    """tollbooth's way to write the price."""
    type: Literal["token-based", "openai-compatible"] | None
    """tollbooth's `token-based`, which goes with `models`."""
    models: Mapping[str, PriceLike] | None
    """Flat prices by the exact name of a model. A request for any other model gets a 400, unless the route
    has a fallback."""
    pay_to: str | Mapping[str, str] | Callable[[PriceRequest], object] | None
    """Replaces the setting `pay_to`. It may be a function of the `PriceRequest`. The route does not accept
    networks on which it is not a valid address."""
    accepts: Sequence[AcceptKeys] | None
    """Replaces the setting `accepts`."""
    settle: Literal["before", "after", "before-response", "after-response"] | None
    """Replaces the setting `settle`."""
    charge_if: Callable[[Any], object] | str | None
    """A function of the response. If it gives a false value, the response is sent free."""
    quote: bool | None
    """With `false`, a 402 has no quote, so the rules for a payment without one apply. Default: `true`."""
    sign_in: bool | None
    """With `true`, the route needs a proven wallet even when it is free. Default: `false`."""
    timeout: float | str | timedelta | None
    """Replaces the setting `defaults.timeout`."""
    description: str | None
    """Describes the resource in the 402. One of over 500 characters, which CDP would refuse, is shortened,
    with a warning."""
    mime_type: str | None
    """The media type that the 402 states."""
    resource: str | None
    """The URL that the 402 names. Default: the request's own."""
    service_name: str | None
    """The name that directories show, in at most 32 ASCII characters."""
    tags: Sequence[str] | str | None
    """Up to five tags for directories, each as short as that name."""
    icon_url: str | None
    """The icon that directories show."""
    extensions: Mapping[str, object] | None
    """The x402 extensions that the 402 declares, in the SDK's format."""
    bazaar: bool | BazaarKeys | None
    """The route's description for directories. `true` takes it from the app's own schemas. Default:
    `false`."""
    provider_key: str | None
    """A label by which an override can select this route."""
    upstream: str | None
    """The upstream to which the gateway forwards the request. The middleware alone forwards nothing."""
    path: str | None
    """The path that the gateway asks the upstream for."""
    metadata: object
    """Your own notes."""
    settlement: Literal["before", "after", "before-response", "after-response"] | None
    """Another name for `settle`."""


# A route's mapping may also be just a price, as a file spells it.
class Route(RouteKeys, total=False):
    price: PriceLike | None
    """The route's price. Default: `defaults.price`."""
    access_pass: object
    count: object
    default: object
    each: object
    fee: object
    fn: object
    free_tier: object
    graduated: object
    max: object
    metered: object
    metric: object
    min: object
    per_unit: object
    percentage: object
    quantity: object
    schedule: object
    surge: object
    tab: object
    time_zone: object
    tokens: object
    volume: object


RouteLike: TypeAlias = Price | Money | Callable[[PriceRequest], object] | Route | None


class SettlementKeys(TypedDict, total=False):
    strategy: Literal["facilitator"] | None
    """The only strategy is `facilitator`. Default: `facilitator`."""
    url: str | None
    """The facilitator's URL."""


class DefaultsKeys(TypedDict, total=False):
    price: PriceLike | None
    """The price of a route that gives none, and the fallback of rules that have none. Default: `$0.001`."""
    timeout: float | str | timedelta | None
    """Seconds for which a buyer's signed payment is valid; at least 10. Default: `300`."""


class ChannelsKeys(TypedDict, total=False):
    withdraw_delay: float | str | timedelta | None
    """How long a buyer waits to take a deposit back without your help; from 15 minutes to 30 days. Changing
    it makes buyers open new channels. Default: a day, or the nearest that the facilitator allows."""
    min_deposit: Money | None
    """The deposit that a 402 suggests. Default: `$1`."""
    collect_at: Money | None
    """Collect when all channels together owe this much. Default: `$5`."""
    collect_after: float | str | timedelta | None
    """Collect when a charge is this old, or a quarter of the withdrawal delay. Default: `1h`."""
    look_every: float | str | timedelta | None
    """The age at which what is known of a channel is read again before a sale; at most a quarter of the
    withdrawal delay. Default: `10m`."""
    max_unchecked: Money | None
    """The most that a channel may spend before it is read again. Default: `$0.50`."""
    authorizer_key: str | None
    """The private key that signs your claims and refunds. It needs no money. Default: the facilitator
    signs."""


class PaywallPageKeys(TypedDict, total=False):
    app_name: str | None
    """Your name, as the page and a wallet show it."""
    app_logo: str | None
    """The URL or the path of your logo."""


class CorsKeys(TypedDict, total=False):
    allowed_origins: Sequence[str] | str | None
    """The origins whose pages may call."""
    allowed_methods: Sequence[str] | str | None
    """The methods that they may use. Default: `["*"]`."""
    allowed_headers: Sequence[str] | str | None
    """The headers that they may send, beside those of x402. Default: `["*"]`."""
    exposed_headers: Sequence[str] | str | None
    """The headers that they may read, beside those of x402."""
    credentials: bool | None
    """Whether they may send cookies. Default: `false`."""
    max_age: int | None
    """Seconds for which a browser may keep a preflight's answer. Default: `600`."""


class TabsKeys(TypedDict, total=False):
    period: str | int | timedelta | None
    """How long such a tab runs before it is due. Default: `P1M`."""
    limit: Money | None
    """The most that a buyer may owe on it. Default: `$1`."""


class AdminKeys(TypedDict, total=False):
    token: str | None
    """The admin API's token."""
    path: str | Literal[False] | None
    """The admin API's path in the gateway."""


class UpstreamKeys(TypedDict, total=False):
    url: Required[str]
    """The API's base URL."""
    headers: Mapping[str, str] | None
    """Headers to add to each request, such as your key."""
    timeout: float | str | timedelta | None
    """Seconds to wait for the API. Default: `60`."""
    provider_key: str | None
    """The `provider_key` of its routes."""


class TrustProxyKeys(TypedDict, total=False):
    hops: int | None
    """How many proxies there are."""
    cidrs: Sequence[str] | str | None
    """Their addresses or networks. Default: `["*"]`."""


class GatewayKeys(TypedDict, total=False):
    hostname: str | None
    """The address to listen on. `--host` takes priority. Default: `127.0.0.1`."""
    port: int | None
    """The port to listen on. `--port` takes priority. Default: `3000`."""
    discovery: bool | None
    """The same as the top-level `discovery`. Default: `true`."""
    trust_proxy: bool | int | TrustProxyKeys | None
    """Which proxies in front of the gateway to trust: `true` (one hop), a number of hops, or a mapping."""
    cors: CorsKeys | None
    """The same as the top-level `cors`."""


class HttpSettingKeys(TypedDict, total=False):
    pay_to: str | Mapping[str, str] | None
    """The address that receives payments, or a mapping from networks to addresses."""
    wallets: str | Mapping[str, str] | None
    """The same as `pay_to`."""
    network: str | Sequence[str] | None
    """The network to be paid on: a CAIP-2 id like the default, a name such as `base` or `solana-devnet`, or a
    list of them. Default: `eip155:84532`."""
    accepts: Sequence[AcceptKeys] | None
    """Use instead of `network` to choose assets too: a list, with an entry for each asset."""
    facilitator: str | Mapping[str, object] | FacilitatorClient | Callable[[], object] | None
    """The service that verifies and settles payments: a URL, `cdp`, `sandbox`, or another form. Default: the
    SDK's default."""
    settlement: SettlementKeys | None
    """tollbooth's way to set the facilitator."""
    rpc: str | Mapping[str, str] | None
    """A JSON-RPC URL, or a mapping from networks to URLs, for reading the chain."""
    reconcile: bool | None
    """Whether the app reconciles in the background. `false` leaves that to the command. Default: `true`."""
    store: str | None
    """The URL of the database that workers share. Default: SQLite."""
    secret: Sequence[str] | str | None
    """Protects quotes and pass tokens. It needs 16 characters or more; give a list to rotate it. Default:
    generated, and kept in the store."""
    routes: Mapping[str, RouteLike] | None
    """A mapping from route patterns to route keys, or to just a price."""
    defaults: DefaultsKeys | None
    """What holds for a route that does not say."""
    quote_ttl: float | str | timedelta | None
    """Seconds for which a quote is valid. Default: `60`."""
    min_charge: Money | None
    """Smaller prices are raised to this amount, but free requests stay free. Default: 0, or `$0.001` with
    `cdp`."""
    max_body: int | str | None
    """The largest request body that a price reads, or that is awaited after a 402. Default: `10MiB`."""
    settle: Literal["before", "after", "before-response", "after-response"] | None
    """Whether a payment is settled `after` or `before` the handler runs. Metered prices are always settled
    after. Default: `after`."""
    per_client: int | None
    """The default `per_client` of surge prices. Default: no cap."""
    per_payer: int | Literal[False] | None
    """How many unsettled payments a wallet with no record may have at once; `false` for no limit. Default:
    `10`."""
    channels: bool | ChannelsKeys | None
    """Whether buyers are offered payment channels, or their terms. Default: `false`."""
    trusted_proxies: Sequence[str] | str | None
    """The IP addresses or networks of your proxies; `unix` for one on a Unix socket."""
    status_path: str | Literal[False] | None
    """Where the middleware serves surge prices, one of its own paths; `false` for nowhere. Default:
    `/pricing/status`."""
    receipts_path: str | Literal[False] | None
    """Where the middleware serves receipts; `false` for nowhere. Default: `/pricing/receipts`."""
    tab_path: str | Literal[False] | None
    """Where a buyer reads and pays their tab; `false` for nowhere. Default: `/pricing/tab`."""
    metrics_path: str | Literal[False] | None
    """A path at which the middleware serves metrics, without asking for a token. Default: off."""
    discovery: bool | None
    """Whether to serve the list of priced URLs, and OpenAPI for an app that has none. Default: `true`."""
    paywall_page: bool | PaywallPageKeys | None
    """Whether browsers get a page with which to pay, or that page's brand. Default: `true`."""
    cors: CorsKeys | None
    """CORS for buyers in a browser."""
    version_1: bool | None
    """Whether clients of x402 version 1 can pay. Default: `false`."""
    sign_in: str | None
    """Your public origin, such as `https://api.example.com`. With it, a wallet can sign in to use its pass.
    Default: off."""
    custom_pricing_file: str | PathLike[str] | None
    """The path of your own file of model rates, relative to the configuration file."""
    litellm_prices: str | PathLike[str] | None
    """The path of a file of model rates in LiteLLM's format, relative to the configuration file."""
    overrides: Sequence[Mapping[str, Any]] | None
    """A list of overrides of model rates."""
    tabs: TabsKeys | None
    """The tab of price objects that are paid `in_arrears`."""
    admin: AdminKeys | None
    """The admin API and the dashboard."""
    exempt: Callable[[PriceRequest], object] | str | None
    """A callback that gets a `PriceRequest`, and makes it free by returning a true value. In a file, name a
    callback as `file.py:name`."""
    identify: Callable[[PriceRequest], object] | str | None
    """A callback that gets a `PriceRequest`, and returns the id of a known buyer, or `None`."""
    on_quoted: Callable[[Payment], object] | str | None
    """A callback that gets a `Payment` when a 402 asks for one."""
    on_settled: Callable[[Payment], object] | str | None
    """A callback that gets a `Payment` once it is settled."""
    on_failed: Callable[[Payment], object] | str | None
    """A callback that gets a `Payment` that has failed."""
    on_flagged: Callable[[Payment], object] | str | None
    """A callback that gets a `Payment` each time that it is newly flagged."""
    clock: Callable[[], float] | None
    """For tests: the function that tells prices, quotes, passes and tabs the time. Default: `time.time`."""
    upstreams: Mapping[str, UpstreamKeys] | None
    """The APIs that the gateway forwards to, by name."""
    gateway: GatewayKeys | None
    """How the gateway listens."""
    facilitator_url: str | Mapping[str, object] | FacilitatorClient | Callable[[], object] | None
    """Another name for `facilitator`."""
    rpc_url: str | Mapping[str, str] | None
    """Another name for `rpc`."""


class SettingKeys(HttpSettingKeys, total=False):
    tools: Mapping[str, RouteLike] | None
    """As `routes`, for MCP tools, by their names. Only an MCP middleware sells them."""
