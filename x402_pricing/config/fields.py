"""The kinds of value that settings take: how each is read, and how it may be written.

A string in `Annotated`, here and in the arguments of prices, names a form in `json_schema.py`.
"""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from functools import partial
from typing import Annotated, Any, Literal, NamedTuple
from urllib.parse import urlsplit

from annotated_types import Gt, Interval
from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    ValidationInfo,
)

from ..documents.validation import plain_data
from ..errors import ConfigError, excerpt, log
from ..payment import Payment
from ..prices.kinds.match import Rule
from ..prices.kinds.tab import parse_period
from ..prices.spelling import PriceLike
from ..protocol.channels.signatures import CURVE_ORDER
from ..protocol.descriptions import MAX_ICON_URL, MAX_LABEL, MAX_TAGS
from ..protocol.facilitator.client_interface import FacilitatorClient
from ..protocol.networks import is_evm, parse_network
from ..protocol.schemes.channel_offer import LEAST_DELAY, MOST_DELAY
from ..store import check_store_url
from ..values.addresses import AddressLike, parse_address
from ..values.bare_numbers import duration_in_doubt, money_in_doubt, seconds_in_doubt, size_in_doubt
from ..values.durations import Duration, DurationLike, SecondsLike, parse_seconds
from ..values.money import Money, parse_money
from ..web.price_request import PriceRequest


class Takes(NamedTuple):
    """What a user may write, where that is not the type which it is read as."""

    written: Any


SIZE_UNITS = {
    "": 1,
    "b": 1,
    "kb": 1000,
    "mb": 1000**2,
    "gb": 1000**3,
    "kib": 1024,
    "mib": 1024**2,
    "gib": 1024**3,
}


def as_word(value: Any) -> Any:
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


def _private_key(value: str) -> str:
    if not re.fullmatch("(0x)?[0-9a-fA-F]{64}", value) or not 0 < int(value, 16) < CURVE_ORDER:
        raise ConfigError("a private key is 64 hex digits; make one with: openssl rand -hex 32")
    return value


def _withdraw_delay(seconds: float) -> float:
    if not LEAST_DELAY <= seconds <= MOST_DELAY:
        raise ConfigError("the escrow takes a delay from 15m to 30d; write one such as 1d")
    return seconds


def _text(value: object) -> object:
    if isinstance(value, bool):
        return str(value).lower()
    return str(value) if isinstance(value, int | Decimal) else value


def _size(value: object) -> object:
    found = (
        re.fullmatch(r"([0-9]{1,15}) ?([a-z]*)", as_word(value)) if isinstance(value, str) else None
    )
    return int(found[1]) * SIZE_UNITS[found[2]] if found and found[2] in SIZE_UNITS else value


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


def _origin(value: object) -> str:
    """As a client spells it, since a wallet signs those very characters."""
    host = r"[a-z0-9][a-z0-9.-]{0,252}|\[[0-9a-f:]{2,39}\]"
    found = re.fullmatch(rf"(https?)://({host})(:[1-9][0-9]{{0,4}})?/?", str(value).strip().lower())
    if not found:  # not repeated, since a URL may hold a key
        raise ConfigError(
            "this takes the origin at which buyers reach you, with no path; "
            "write one such as https://api.example.com"
        )
    scheme, name, port = found.groups("")
    is_usual = (scheme, port) in (("http", ":80"), ("https", ":443"))
    return f"{scheme}://{name}{'' if is_usual else port}"


def _image_url(value: str) -> str:
    if not re.fullmatch(r"(https?://|/|data:image/)\S+", value):
        raise ConfigError(
            f"{excerpt(value)} names no image; write https://host/logo.png or /logo.png"
        )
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


def _count_or_off(value: object) -> int | None:
    if value is False or as_word(value) in ("off", "no", "false"):
        return None
    if isinstance(value, bool) or not re.fullmatch("[1-9][0-9]{0,8}", str(value).strip()):
        raise ConfigError(
            f"{excerpt(value)} is not a limit; write a whole number from 1, or false for no limit"
        )
    return int(str(value))


def _own_path(value: object) -> str | None:
    if value is None or value is False or as_word(value) in ("off", "no", "false", ""):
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


_TextLike = Annotated[str, "Text"]
_TextsLike = Sequence[_TextLike] | _TextLike
_UrlLike = Annotated[str, "Url"]
_NetworkLike = Annotated[str, "Network"]
_OfARequest = Annotated[Callable[[PriceRequest], object] | str, "Function"]

Text = Annotated[str, BeforeValidator(_text), Takes(_TextLike)]
Texts = Annotated[list[Text], BeforeValidator(_listed), Takes(_TextsLike)]
Flag = Annotated[bool, BeforeValidator(as_word)]
Dollars = Annotated[Decimal, BeforeValidator(parse_money), _doubted(money_in_doubt), Takes(Money)]
Seconds = Annotated[
    float,
    BeforeValidator(partial(parse_seconds, name="the time")),
    _doubted(seconds_in_doubt),
    Takes(SecondsLike),
]
# Not `Field`, for which pydantic 2.10 drops the validators before it.
Timeout = Annotated[Seconds, Interval(ge=10, le=86_400)]
WithdrawDelay = Annotated[Seconds, AfterValidator(_withdraw_delay)]
Period = Annotated[
    Duration, BeforeValidator(parse_period), _doubted(duration_in_doubt), Takes(DurationLike)
]
Size = Annotated[
    int,
    BeforeValidator(_size),
    _doubted(size_in_doubt),
    Gt(0),
    Takes(Annotated[int | str, "Size"]),
]
Url = Annotated[str, AfterValidator(_url), Takes(_UrlLike)]
IconUrl = Annotated[str, Field(max_length=MAX_ICON_URL), AfterValidator(_url), Takes(_UrlLike)]
Origin = Annotated[str, BeforeValidator(_origin), Takes(_UrlLike)]
ImageUrl = Annotated[str, AfterValidator(_image_url)]
ResourceUrl = Annotated[str, AfterValidator(_resource_url)]
StoreUrl = Annotated[str, AfterValidator(check_store_url), Takes(Annotated[str, "Store"])]
Label = Annotated[Text, AfterValidator(_label)]
Tags = Annotated[
    list[Label], BeforeValidator(_listed), AfterValidator(_few_tags), Takes(_TextsLike)
]
Secrets = Annotated[
    list[Annotated[Text, AfterValidator(_secret)]], BeforeValidator(_one_or_more), Takes(_TextsLike)
]
PrivateKey = Annotated[Text, AfterValidator(_private_key)]
HeaderMap = Annotated[dict[str, Text], AfterValidator(_headers)]
OwnPath = Annotated[
    str | None, BeforeValidator(_own_path), Takes(Annotated[str | Literal[False], "OwnPath"])
]
CountOrOff = Annotated[
    int | None,
    BeforeValidator(_count_or_off),
    Takes(Annotated[int | Literal[False], "CountOrOff"]),
]
FilePath = Annotated[str, BeforeValidator(str), Takes(str | os.PathLike[str])]
Network = Annotated[Text, AfterValidator(parse_network), Takes(_NetworkLike)]
Networks = Annotated[
    list[Network],
    BeforeValidator(_listed),
    Field(min_length=1),
    Takes(_NetworkLike | Sequence[_NetworkLike]),
]
Address = Annotated[str, BeforeValidator(parse_address), Takes(AddressLike)]
# These two are by network; "" is for any that the address or the node fits.
PayTo = Annotated[
    dict[str, str], BeforeValidator(_pay_to), Takes(AddressLike | Mapping[str, AddressLike])
]
# A function is taken out before the route's keys are read.
RoutePayTo = Annotated[PayTo, Takes(AddressLike | Mapping[str, AddressLike] | _OfARequest)]
Nodes = Annotated[dict[str, str], BeforeValidator(_rpc), Takes(_UrlLike | Mapping[str, _UrlLike])]
Data = Annotated[dict[str, object], BeforeValidator(plain_data)]
Settle = Annotated[
    Literal["before", "after"],
    BeforeValidator(lambda v: str(as_word(v)).removesuffix("-response")),
    Takes(Literal["before", "after", "before-response", "after-response"]),
]

# These are read later, once the folder of the settings is known.
UnreadPrice = Annotated[object, Takes(PriceLike)]
UnreadRules = Annotated[object, Takes(Annotated[Sequence[Rule | Mapping[str, Any]], "Rules"])]
UnreadRoutes = Annotated[dict[str, Any], Takes(Mapping[str, Annotated[object, "Route"]])]
UnreadOverrides = Annotated[list[Any], Takes(Sequence[Annotated[Mapping[str, Any], "Override"]])]
UnreadFacilitator = Annotated[
    object,
    Takes(
        Annotated[
            str | Mapping[str, object] | FacilitatorClient | Callable[[], object], "Facilitator"
        ]
    ),
]
UnreadDuration = Annotated[Any, Takes(DurationLike)]
HeadersFunction = Annotated[object, Takes(Annotated[Callable[[], object] | str, "Function"])]
RequestCallback = Annotated[object, Takes(_OfARequest)]
ResponseCallback = Annotated[object, Takes(Annotated[Callable[[Any], object] | str, "Function"])]
PaymentCallback = Annotated[object, Takes(Annotated[Callable[[Payment], object] | str, "Function"])]
