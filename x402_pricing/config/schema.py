"""The one definition of the settings. What they mean together is worked out in `settings.py` and `routes.py`.

The JSON Schema comes from it too, and through `make generate`, `keywords.py` and the manual's tables.
So a key's meaning is Markdown, with links as from the manual's folder.
"""

from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    TypeAdapter,
    ValidationError,
    model_validator,
)

from ..documents.keys import fold, read_keys
from ..documents.unquoted import Unquoted
from ..documents.validation import config_error
from ..errors import ConfigError, excerpt, under
from ..values.durations import Duration
from ..values.money import ZERO
from ..web.request import DEFAULT_MAX_BODY
from . import fields
from .fields import Flag, OwnPath, Seconds, Takes, Text, Texts, UnreadPrice, Url, as_word

_REQUIRED = ...


def _key(meaning: str, default: Any = None, in_words: str | None = None) -> Any:
    """`in_words` is the default as the manual gives it, where its value does not say."""
    extra: Any = {"default_in_words": in_words}
    if isinstance(default, type):
        return Field(default_factory=default, description=meaning, json_schema_extra=extra)
    return Field(default, description=meaning, json_schema_extra=extra)


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", str_strip_whitespace=True, defer_build=True, hide_input_in_errors=True
    )
    aliases: ClassVar[dict[str, str]] = {}

    @model_validator(mode="before")
    @classmethod
    def _proper_keys(cls, given: object) -> object:
        proper = read_keys({} if given is None else given, cls.model_fields, cls.aliases)
        # An empty path turns its endpoint off; any other empty key is as good as absent.
        return {
            name: value
            for name, value in proper.items()
            if value is not None or name.endswith("_path")
        }

    @classmethod
    def read(cls, given: object) -> Self:
        try:
            return cls.model_validate(given)
        except ValidationError as problem:
            raise config_error(problem) from None


class Accept(Section):
    network: fields.Network = _key("A network, as for the setting `network`", _REQUIRED)
    asset: str | None = _key(
        "A dollar coin's symbol or address", in_words="the network's usual one"
    )
    decimals: Annotated[int, Field(ge=0, le=36)] | None = _key(
        "The decimals of an asset that the SDK does not know"
    )
    extra: dict[str, Text] = _key(
        "More for the payment requirements, such as that asset's EIP-712 `name` and `version`. "
        "With `paymentFlow: upfront`, this way to pay is settled first, whatever `settle` says.",
        {},
    )
    pay_to: fields.Address | None = _key("The address that is paid in this asset")


class PricingBlock(Section):
    model: Annotated[Literal["request", "time"], BeforeValidator(as_word)] = _key(
        "With `time`, the route sells a [pass](passes-and-tabs.md#passes).", "request"
    )
    duration: fields.UnreadDuration = _key("How long that pass lasts")
    price: UnreadPrice = _key("Replaces the route's own `price`")
    match: fields.UnreadRules = _key("Replaces the route's own `match`")
    fallback: UnreadPrice = _key("Replaces the route's own `fallback`")


class Bazaar(Section):
    input: fields.Data | None = _key("An example of the query or the body")
    input_schema: fields.Data | None = _key("Its JSON Schema")
    output: object = _key("An example of the response")
    output_schema: fields.Data | None = _key("The JSON Schema of the response")


class RouteSection(Section):
    aliases = {"settlement": "settle"}

    price: UnreadPrice = _key("The route's [price](prices.md)", in_words="`defaults.price`")
    match: fields.UnreadRules = _key("[Rules](prices.md#rules) that choose a price by the request")
    fallback: UnreadPrice = _key(
        "The price when no rule matches, or when the price has no answer to a request"
    )
    pricing: PricingBlock | None = _key("[tollbooth's](from-tollbooth.md) way to write the price")
    type: (
        Annotated[Literal["token-based", "openai-compatible"], BeforeValidator(as_word)] | None
    ) = _key("tollbooth's `token-based`, which goes with `models`")
    models: dict[str, UnreadPrice] | None = _key(
        "Flat prices by the exact name of a model. A request for any other model gets a 400, "
        "unless the route has a fallback."
    )
    pay_to: fields.RoutePayTo | None = _key(
        "Replaces the setting `pay_to`. It may be [a function](prices.md#whom-a-route-pays) of the "
        "`PriceRequest`. The route does not accept networks on which it is not a valid address."
    )
    accepts: Annotated[list[Accept], Field(min_length=1)] | None = _key(
        "Replaces the setting `accepts`"
    )
    settle: fields.Settle | None = _key("Replaces the setting `settle`")
    charge_if: fields.ResponseCallback = _key(
        "A function of the response. If it gives a false value, the response is "
        "[sent free](prices.md#not-charging)."
    )
    quote: Flag = _key(
        "With `false`, a 402 has no quote, so the "
        "[rules for a payment without one](guarantees.md#without-a-quote) apply.",
        True,
    )
    sign_in: Flag = _key(
        "With `true`, the route [needs a proven wallet](sign-in.md#a-route-that-needs-a-wallet) "
        "even when it is free.",
        False,
    )
    timeout: fields.Timeout | None = _key("Replaces the setting `defaults.timeout`")
    description: Text | None = _key(
        "Describes the resource in the 402. One of over 500 characters, which CDP would refuse, "
        "is shortened, with a warning."
    )
    mime_type: str | None = _key("The media type that the 402 states")
    resource: fields.ResourceUrl | None = _key(
        "The URL that the 402 names", in_words="the request's own"
    )
    service_name: fields.Label | None = _key(
        "The name that directories show, in at most 32 ASCII characters"
    )
    tags: fields.Tags = _key("Up to five tags for directories, each as short as that name", [])
    icon_url: fields.IconUrl | None = _key("The icon that directories show")
    extensions: fields.Data = _key(
        "The [x402 extensions](buyers.md#other-extensions) that the 402 declares, in the SDK's "
        "format",
        {},
    )
    bazaar: Annotated[object, Takes(bool | Bazaar)] = _key(
        "The route's [description for directories](discovery.md#bazaar). `true` takes it from "
        "the app's own schemas.",
        False,
    )
    provider_key: Text | None = _key(
        "A label by which an [override](admin.md#overrides) can select this route"
    )
    upstream: Text | None = _key(
        "The upstream to which the [gateway](gateway.md) forwards the request. The middleware "
        "alone forwards nothing."
    )
    path: str | None = _key("The path that the gateway asks the upstream for")
    metadata: object = _key("Your own notes")


class Defaults(Section):
    price: UnreadPrice = _key(
        "The price of a route that gives none, and the fallback of rules that have none", "$0.001"
    )
    timeout: fields.Timeout = _key(
        "Seconds for which a buyer's signed payment is valid; at least 10", 300
    )


class FacilitatorSection(Section):
    aliases = {"default": "url"}

    url: Url | None = _key("The facilitator's URL")
    headers: fields.HeaderMap = _key("Headers for every call, such as a key", {})
    timeout: Seconds = _key("Seconds to wait for an answer", 30)
    auth: Annotated[Literal["cdp"], BeforeValidator(as_word)] | None = _key(
        "With `cdp`, each call is signed with the CDP key."
    )
    create_headers: fields.HeadersFunction = _key(
        "A function that makes each call's headers, as the SDK takes it"
    )


class Settlement(Section):
    strategy: Annotated[str, BeforeValidator(as_word), Takes(Literal["facilitator"])] = _key(
        "The only strategy is `facilitator`.", "facilitator"
    )
    url: Url | None = _key("The facilitator's URL")


def _strategy_first(given: object) -> object:
    """Another strategy has keys of its own, and it is no help to hear that those are unknown."""
    for key, strategy in given.items() if isinstance(given, Mapping) else ():
        with under(key):
            if fold(key) == "strategy" and as_word(strategy) not in ("facilitator", None):
                raise ConfigError(
                    f"the settlement strategy {excerpt(strategy)} is not supported; use facilitator"
                )
    return given


class Upstream(Section):
    url: Url = _key("The API's base URL", _REQUIRED)
    headers: fields.HeaderMap = _key("Headers to add to each request, such as your key", {})
    timeout: Seconds = _key("Seconds to wait for the API", 60)
    provider_key: Text | None = _key("The `provider_key` of its routes")


class TrustProxy(Section):
    hops: Annotated[int, Field(ge=0, le=32)] | None = _key("How many proxies there are")
    cidrs: Texts = _key("Their addresses or networks", ["*"])


def _trust_proxy(value: object) -> object:
    value = value.typed if isinstance(value, Unquoted) else value
    return {"hops": int(value)} if isinstance(value, int) else value


class Cors(Section):
    allowed_origins: Texts = _key("The origins whose pages may call", [])
    allowed_methods: Texts = _key("The methods that they may use", ["*"])
    allowed_headers: Texts = _key("The headers that they may send, beside those of x402", ["*"])
    exposed_headers: Texts = _key("The headers that they may read, beside those of x402", [])
    credentials: Flag = _key("Whether they may send cookies", False)
    max_age: int = _key("Seconds for which a browser may keep a preflight's answer", 600)


class PaywallPage(Section):
    app_name: Text | None = _key("Your name, as the page and a wallet show it")
    app_logo: fields.ImageUrl | None = _key("The URL or the path of your logo")


def _flag_or_mapping(value: object) -> object:
    if isinstance(value, Mapping):
        return value
    return {} if TypeAdapter(Flag).validate_python(value) else None


class Gateway(Section):
    hostname: str = _key("The address to listen on. `--host` takes priority.", "127.0.0.1")
    port: Annotated[int, Field(ge=0, le=65_535)] = _key(
        "The port to listen on. `--port` takes priority.", 3000
    )
    discovery: Flag = _key("The same as the top-level `discovery`", True)
    trust_proxy: (
        Annotated[TrustProxy, BeforeValidator(_trust_proxy), Takes(bool | int | TrustProxy)] | None
    ) = _key(
        "Which proxies in front of the gateway to trust: `true` (one hop), a number of hops, or a mapping"
    )
    cors: Cors | None = _key("The same as the top-level `cors`")


class Admin(Section):
    token: Text | None = _key("The [admin API's](admin.md) token")
    path: OwnPath = _key("The admin API's path in the gateway")


class Tabs(Section):
    period: fields.Period = _key(
        "How long such a tab runs before it is due", Duration(1, 0), "`P1M`"
    )
    limit: fields.Dollars = _key("The most that a buyer may owe on it", Decimal(1), "`$1`")


class Channels(Section):
    withdraw_delay: fields.WithdrawDelay | None = _key(
        "How long a buyer waits to take a deposit back without your help; from 15 minutes to 30 "
        "days. Changing it makes buyers open new channels.",
        in_words="a day, or the nearest that the facilitator allows",
    )
    min_deposit: fields.Dollars = _key("The deposit that a 402 suggests", Decimal(1), "`$1`")
    collect_at: fields.Dollars = _key(
        "[Collect](channels.md#collecting) when all channels together owe this much",
        Decimal(5),
        "`$5`",
    )
    collect_after: Seconds = _key(
        "Collect when a charge is this old, or a quarter of the withdrawal delay", 3600, "`1h`"
    )
    look_every: Seconds = _key(
        "The age at which what is known of a channel is [read again](channels.md#what-can-be-lost) "
        "before a sale; at most a quarter of the withdrawal delay",
        600,
        "`10m`",
    )
    max_unchecked: fields.Dollars = _key(
        "The most that a channel may spend before it is read again", Decimal("0.5"), "`$0.50`"
    )
    authorizer_key: fields.PrivateKey | None = _key(
        "The private key that [signs your claims and refunds](channels.md#the-authorizer). It needs "
        "no money.",
        in_words="the facilitator signs",
    )


class Root(Section):
    aliases = {"facilitator_url": "facilitator", "rpc_url": "rpc"}

    pay_to: fields.PayTo | None = _key(
        "The address that receives payments, or a mapping from networks to addresses",
        in_words="required",
    )
    wallets: fields.PayTo | None = _key("The same as `pay_to`")
    network: fields.Networks | None = _key(
        "The network to be paid on: a CAIP-2 id like the default, a name such as `base` or "
        "`solana-devnet`, or a list of them",
        in_words="`eip155:84532`",
    )
    accepts: Annotated[list[Accept], Field(min_length=1)] | None = _key(
        "Use instead of `network` to choose assets too: a list, with an entry for each asset"
    )
    facilitator: fields.UnreadFacilitator = _key(
        "The service that verifies and settles payments: a URL, `cdp`, `sandbox`, or "
        "[another form](production.md#facilitators)",
        in_words="the SDK's default",
    )
    settlement: Annotated[Settlement, BeforeValidator(_strategy_first)] | None = _key(
        "[tollbooth's](from-tollbooth.md) way to set the facilitator"
    )
    rpc: fields.Nodes = _key(
        "A JSON-RPC URL, or a mapping from networks to URLs, for "
        "[reading the chain](production.md#the-chain)",
        {},
    )
    reconcile: Flag = _key(
        "Whether the app [reconciles](ledger.md#reconciling) in the background. `false` leaves "
        "that to the command.",
        True,
    )
    store: fields.StoreUrl | None = _key(
        "The URL of the [database that workers share](production.md#stores)", in_words="SQLite"
    )
    secret: fields.Secrets = _key(
        "[Protects quotes and pass tokens](production.md#the-secret). It needs 16 characters or "
        "more; give a list to rotate it.",
        [],
        "generated, and kept in the store",
    )
    routes: fields.UnreadRoutes = _key(
        "A mapping from [route patterns](integrations.md#routes) to "
        "[route keys](settings.md#route-keys), or to just a price",
        {},
    )
    tools: fields.UnreadRoutes = _key(
        "As `routes`, for [MCP tools](mcp.md), by their names. Only an MCP middleware sells them.",
        {},
    )
    defaults: Defaults = _key("What holds for a route that does not say", Defaults)
    quote_ttl: Seconds = _key("Seconds for which a [quote](guarantees.md#quotes) is valid", 60)
    min_charge: fields.Dollars = _key(
        "Smaller prices are raised to this amount, but free requests stay free",
        ZERO,
        "0, or `$0.001` with `cdp`",
    )
    max_body: fields.Size = _key(
        "The largest request body that a price reads, or that is awaited after a 402",
        DEFAULT_MAX_BODY,
        "`10MiB`",
    )
    settle: fields.Settle = _key(
        "Whether a payment is settled `after` or `before` the handler runs. Metered prices are "
        "always settled after.",
        "after",
    )
    per_client: Annotated[int, Field(ge=0)] | None = _key(
        "The default `per_client` of [surge prices](surge.md#one-client-and-everyones-price)",
        in_words="no cap",
    )
    per_payer: fields.CountOrOff = _key(
        "How many [unsettled payments](guarantees.md#one-wallet-many-requests) "
        "a wallet with no record may have at once; `false` for no limit",
        10,
    )
    channels: Annotated[
        Channels | None, BeforeValidator(_flag_or_mapping), Takes(bool | Channels)
    ] = _key(
        "Whether buyers are offered [payment channels](channels.md), or their terms",
        in_words="`false`",
    )
    trusted_proxies: Texts = _key(
        "The IP addresses or networks of [your proxies](deploying.md#proxies); `unix` for one on a Unix socket",
        [],
    )
    status_path: OwnPath = _key(
        "Where the middleware serves surge prices, one of "
        "[its own paths](integrations.md#the-middlewares-own-paths); `false` for nowhere",
        "/pricing/status",
    )
    receipts_path: OwnPath = _key(
        "Where the middleware serves receipts; `false` for nowhere", "/pricing/receipts"
    )
    tab_path: OwnPath = _key(
        "Where a buyer reads and pays their tab; `false` for nowhere", "/pricing/tab"
    )
    metrics_path: OwnPath = _key(
        "A path at which the middleware serves [metrics](admin.md#metrics), without asking for "
        "a token",
        in_words="off",
    )
    discovery: Flag = _key(
        "Whether to serve [the list of priced URLs, and OpenAPI](discovery.md) for an app that "
        "has none",
        True,
    )
    paywall_page: Annotated[
        PaywallPage | None, BeforeValidator(_flag_or_mapping), Takes(bool | PaywallPage)
    ] = _key(
        "Whether [browsers](buyers.md#browsers) get a page with which to pay, or that page's brand",
        PaywallPage,
        "`true`",
    )
    cors: Cors | None = _key("[CORS](integrations.md#cors) for buyers in a browser")
    version_1: Flag = _key(
        "Whether clients of [x402 version 1](buyers.md#version-1) can pay", False
    )
    sign_in: fields.Origin | None = _key(
        "Your public origin, such as `https://api.example.com`. With it, a wallet can "
        "[sign in](sign-in.md) to use its pass.",
        in_words="off",
    )
    custom_pricing_file: fields.FilePath | None = _key(
        "The path of your own [file of model rates](tokens.md#rates), relative to the "
        "configuration file"
    )
    litellm_prices: fields.FilePath | None = _key(
        "The path of a file of model rates in LiteLLM's format, relative to the configuration file"
    )
    overrides: fields.UnreadOverrides = _key(
        "A list of [overrides](admin.md#overrides) of model rates", []
    )
    tabs: Tabs = _key(
        "The tab of [price objects](admin.md#price-objects) that are paid `in_arrears`", Tabs
    )
    admin: Admin = _key("The admin API and the dashboard", Admin)
    exempt: fields.RequestCallback = _key(
        "A [callback](integrations.md#callbacks) that gets a `PriceRequest`, and makes it free by "
        "returning a true value. In a file, name a callback as `file.py:name`."
    )
    identify: fields.RequestCallback = _key(
        "A callback that gets a `PriceRequest`, and returns the id of a "
        "[known buyer](passes-and-tabs.md#known-buyers), or `None`"
    )
    on_quoted: fields.PaymentCallback = _key(
        "A callback that gets a `Payment` when a 402 asks for one"
    )
    on_settled: fields.PaymentCallback = _key("A callback that gets a `Payment` once it is settled")
    on_failed: fields.PaymentCallback = _key("A callback that gets a `Payment` that has failed")
    on_flagged: fields.PaymentCallback = _key(
        "A callback that gets a `Payment` each time that it is newly "
        "[flagged](ledger.md#what-needs-a-person)"
    )
    clock: Callable[[], float] | None = _key(
        "For tests: the function that tells prices, quotes, passes and tabs the time",
        in_words="`time.time`",
    )
    upstreams: dict[str, Upstream] = _key(
        "The APIs that the [gateway](gateway.md) forwards to, by name", {}
    )
    gateway: Gateway = _key("How the gateway listens", Gateway)
