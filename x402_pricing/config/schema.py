"""The shape of the settings. What they mean together is worked out in `settings.py` and `routes.py`."""

import re
from collections.abc import Callable, Mapping
from decimal import Decimal
from functools import partial
from typing import Annotated, Any, ClassVar, Literal, Self
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from ..documents.keys import fold, read_keys
from ..documents.unquoted import Unquoted
from ..documents.validation import config_error, plain_data
from ..errors import ConfigError, excerpt, log, under
from ..prices.tab import parse_period
from ..protocol.descriptions import MAX_ICON_URL, MAX_LABEL, MAX_TAGS
from ..protocol.networks import is_evm, parse_network
from ..store import check_store_url
from ..values.addresses import parse_address
from ..values.bare_numbers import duration_in_doubt, money_in_doubt, seconds_in_doubt, size_in_doubt
from ..values.durations import Duration, parse_seconds
from ..values.money import ZERO, parse_money
from ..web.request import DEFAULT_MAX_BODY

_SIZE_UNITS = {
    "": 1,
    "b": 1,
    "kb": 1000,
    "mb": 1000**2,
    "gb": 1000**3,
    "kib": 1024,
    "mib": 1024**2,
    "gib": 1024**3,
}


def _word(value: Any) -> Any:
    return value.strip().lower().replace("_", "-") if isinstance(value, str) else value


def _listed(value: object) -> object:
    if type(value) is int:
        return [value]
    return [item.strip() for item in value.split(",")] if isinstance(value, str) else value


def _one_or_more(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


def _secret(value: str) -> str:
    if len(value) < 16:
        raise ConfigError(
            "a secret needs 16 characters or more; make one with: openssl rand -hex 32"
        )
    return value


def _text(value: object) -> object:
    if isinstance(value, bool):
        return str(value).lower()
    return str(value) if isinstance(value, int | Decimal) else value


def _size(value: object) -> object:
    found = (
        re.fullmatch(r"([0-9]{1,15}) ?([a-z]*)", _word(value)) if isinstance(value, str) else None
    )
    return int(found[1]) * _SIZE_UNITS[found[2]] if found and found[2] in _SIZE_UNITS else value


def _url(value: str) -> str:
    try:
        parts = urlsplit(value)
        usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        usable = False
    if not usable:  # not repeated, since a URL may hold a key
        raise ConfigError("this is not an HTTP URL; write https://host/path")
    return value


def _resource_url(value: str) -> str:
    if not re.fullmatch(r"[a-zA-Z][\w+.-]*://\S+", value):
        raise ConfigError(f"{excerpt(value)} is not a whole URL; write https://host/path")
    return value


def _label(value: str) -> str:
    if not re.fullmatch(f"[ -~]{{1,{MAX_LABEL}}}", value):
        raise ConfigError(
            f"directories would drop {excerpt(value)}; write 1 to {MAX_LABEL} ASCII characters"
        )
    return value


def _few_tags(tags: list[str]) -> list[str]:
    if len(tags) > MAX_TAGS:
        raise ConfigError(f"directories take {MAX_TAGS} tags at most; remove the others")
    return tags


def _own_path(value: object) -> str | None:
    if value is None or value is False or _word(value) in ("off", "no", "false", ""):
        return None
    if not isinstance(value, str) or not re.fullmatch(r"(/[\w.~-]+)+/?", value.strip(), re.ASCII):
        raise ConfigError(
            f'{excerpt(value)} is not a path; write one such as "/pricing/status", or false for none'
        )
    return value.strip().rstrip("/")


def _headers(headers: dict[str, str]) -> dict[str, str]:
    for name, value in headers.items():
        if not re.fullmatch(r"[\w.-]+", name, re.ASCII) or not re.fullmatch(r"[ -~]*", value):
            raise ConfigError(f"the header {excerpt(name)} must be one line of ASCII")
    return {name.lower(): value for name, value in headers.items()}


def _pay_to(value: object) -> dict[str, str]:
    if isinstance(value, Mapping):
        return {
            parse_network(str(network)): parse_address(address)
            for network, address in value.items()
        }
    return {"": parse_address(value)}


def _rpc(value: object) -> dict[str, str]:
    if not isinstance(value, Mapping):
        return {"": _url(str(value).strip())}
    urls = {parse_network(str(network)): _url(str(url).strip()) for network, url in value.items()}
    for network in urls:
        if not is_evm(network):
            raise ConfigError(f"only EVM chains are read through rpc; remove {network}")
    return urls


def _doubted(in_doubt: Callable[[str, object], str | None]) -> BeforeValidator:
    def warn(value: object, info: ValidationInfo) -> object:
        if doubt := in_doubt(str(info.field_name), value):
            log.warning("%s", doubt)
        return value

    return BeforeValidator(warn)


Text = Annotated[str, BeforeValidator(_text)]
Texts = Annotated[list[Text], BeforeValidator(_listed)]
Flag = Annotated[bool, BeforeValidator(_word)]
Dollars = Annotated[Decimal, BeforeValidator(parse_money), _doubted(money_in_doubt)]
Seconds = Annotated[
    float, BeforeValidator(partial(parse_seconds, name="the time")), _doubted(seconds_in_doubt)
]
Timeout = Annotated[Seconds, Field(ge=10, le=86_400)]
Url = Annotated[str, AfterValidator(_url)]
Label = Annotated[Text, AfterValidator(_label)]
HeaderMap = Annotated[dict[str, Text], AfterValidator(_headers)]
OwnPath = Annotated[str | None, BeforeValidator(_own_path)]
Network = Annotated[Text, AfterValidator(parse_network)]
# By network; "" is for any that the address fits.
PayTo = Annotated[dict[str, str], BeforeValidator(_pay_to)]
Data = Annotated[dict[str, object], BeforeValidator(plain_data)]
Settle = Annotated[
    Literal["before", "after"], BeforeValidator(lambda v: str(_word(v)).removesuffix("-response"))
]


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", str_strip_whitespace=True, defer_build=True, hide_input_in_errors=True
    )
    aliases: ClassVar[dict[str, str]] = {}

    @model_validator(mode="before")
    @classmethod
    def _proper_keys(cls, given: object) -> object:
        fields = read_keys({} if given is None else given, cls.model_fields, cls.aliases)
        # An empty path turns its endpoint off; any other empty key is as good as absent.
        return {
            name: value
            for name, value in fields.items()
            if value is not None or name.endswith("_path")
        }

    @classmethod
    def read(cls, given: object) -> Self:
        try:
            return cls.model_validate(given)
        except ValidationError as problem:
            raise config_error(problem) from None


class Accept(Section):
    network: Network
    asset: str | None = None
    decimals: Annotated[int, Field(ge=0, le=36)] | None = None
    extra: dict[str, Text] = {}
    pay_to: Annotated[str, BeforeValidator(parse_address)] | None = None


class PricingBlock(Section):
    model: Annotated[Literal["request", "time"], BeforeValidator(_word)] = "request"
    duration: Any = None
    price: object = None
    match: object = None
    fallback: object = None


class RouteSection(Section):
    aliases = {"settlement": "settle"}

    price: object = None
    match: object = None
    fallback: object = None
    pricing: PricingBlock | None = None
    type: Annotated[Literal["token-based", "openai-compatible"], BeforeValidator(_word)] | None = (
        None
    )
    models: dict[str, object] | None = None
    pay_to: PayTo | None = None
    accepts: Annotated[list[Accept], Field(min_length=1)] | None = None
    description: Text | None = None
    mime_type: str | None = None
    resource: Annotated[str, AfterValidator(_resource_url)] | None = None
    service_name: Label | None = None
    tags: Annotated[list[Label], BeforeValidator(_listed), AfterValidator(_few_tags)] = []
    icon_url: Annotated[str, Field(max_length=MAX_ICON_URL), AfterValidator(_url)] | None = None
    extensions: Data = {}
    bazaar: object = False
    settle: Settle | None = None
    timeout: Timeout | None = None
    provider_key: Text | None = None
    upstream: Text | None = None
    path: str | None = None
    metadata: object = None  # tollbooth's notes on a route


class Bazaar(Section):
    input: Data | None = None
    input_schema: Data | None = None
    output: object = None
    output_schema: Data | None = None


class Defaults(Section):
    price: Any = "$0.001"
    timeout: Timeout = 300


class FacilitatorSection(Section):
    aliases = {"default": "url"}

    url: Url | None = None
    headers: HeaderMap = {}
    timeout: Seconds = 30
    auth: Annotated[Literal["cdp"], BeforeValidator(_word)] | None = None
    create_headers: object = None


class Settlement(Section):
    strategy: Annotated[str, BeforeValidator(_word)] = "facilitator"
    url: Url | None = None


def _strategy_first(given: object) -> object:
    """Another strategy has keys of its own, and it is no help to hear that those are unknown."""
    for key, strategy in given.items() if isinstance(given, Mapping) else ():
        with under(key):
            if fold(key) == "strategy" and _word(strategy) not in ("facilitator", None):
                raise ConfigError(
                    f"the settlement strategy {excerpt(strategy)} is not supported; use facilitator"
                )
    return given


class Upstream(Section):
    url: Url
    headers: HeaderMap = {}
    timeout: Seconds = 60
    provider_key: Text | None = None


class TrustProxy(Section):
    hops: Annotated[int, Field(ge=0, le=32)] | None = None
    cidrs: Texts = ["*"]


def _trust_proxy(value: object) -> object:
    value = value.typed if isinstance(value, Unquoted) else value
    return {"hops": int(value)} if isinstance(value, int) else value


class Cors(Section):
    allowed_origins: Texts = []
    allowed_methods: Texts = ["*"]
    allowed_headers: Texts = ["*"]
    exposed_headers: Texts = []
    credentials: Flag = False
    max_age: int = 600


class Gateway(Section):
    port: Annotated[int, Field(ge=0, le=65_535)] = 3000
    hostname: str = "127.0.0.1"
    discovery: Flag = True
    trust_proxy: Annotated[TrustProxy, BeforeValidator(_trust_proxy)] | None = None
    cors: Cors | None = None


class Admin(Section):
    token: Text | None = None
    path: OwnPath = None


class Tabs(Section):
    period: Annotated[Duration, BeforeValidator(parse_period), _doubted(duration_in_doubt)] = (
        Duration(1, 0)
    )
    limit: Dollars = Decimal(1)


class Root(Section):
    aliases = {"facilitator_url": "facilitator", "rpc_url": "rpc"}

    pay_to: PayTo | None = None
    wallets: PayTo | None = None
    network: Annotated[list[Network], BeforeValidator(_listed), Field(min_length=1)] | None = None
    accepts: Annotated[list[Accept], Field(min_length=1)] | None = None
    facilitator: object = None
    settlement: Annotated[Settlement, BeforeValidator(_strategy_first)] | None = None
    rpc: Annotated[dict[str, str], BeforeValidator(_rpc)] = {}  # by network; "" is for any
    reconcile: Flag = True
    store: Annotated[str, AfterValidator(check_store_url)] | None = None
    secret: Annotated[
        list[Annotated[Text, AfterValidator(_secret)]], BeforeValidator(_one_or_more)
    ] = []
    quote_ttl: Seconds = 60
    min_charge: Dollars = ZERO
    max_body: Annotated[int, BeforeValidator(_size), _doubted(size_in_doubt), Field(gt=0)] = (
        DEFAULT_MAX_BODY
    )
    settle: Settle = "after"
    per_client: Annotated[int, Field(ge=0)] | None = None
    trusted_proxies: Texts = []
    status_path: OwnPath = "/pricing/status"
    receipts_path: OwnPath = "/pricing/receipts"
    tab_path: OwnPath = "/pricing/tab"
    metrics_path: OwnPath = None
    discovery: Flag = True
    paywall_page: Flag = True
    version_1: Flag = False
    defaults: Defaults = Field(default_factory=Defaults)
    tabs: Tabs = Field(default_factory=Tabs)
    routes: dict[str, Any] = {}
    tools: dict[str, Any] = {}
    upstreams: dict[str, Upstream] = {}
    gateway: Gateway = Field(default_factory=Gateway)
    admin: Admin = Field(default_factory=Admin)
    custom_pricing_file: Annotated[str, BeforeValidator(str)] | None = None
    litellm_prices: Annotated[str, BeforeValidator(str)] | None = None
    overrides: list[Any] = []
    exempt: object = None
    identify: object = None
    on_quoted: object = None
    on_settled: object = None
    on_failed: object = None
    clock: Callable[[], float] | None = None
