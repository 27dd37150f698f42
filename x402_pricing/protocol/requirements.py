"""The payment requirements that a 402 lists under `accepts`.

All that is constant in them is turned into JSON once, and a request only fills in the gaps. The
benchmark's 402 rows rest on this: building the SDK's models would take most of a 402's time.
"""

import copy
import json
from collections.abc import Mapping, Sequence
from decimal import Decimal
from functools import cached_property
from json.encoder import encode_basestring as as_json
from typing import Any, Protocol

from x402.schemas import PaymentPayload, PaymentRequired, PaymentRequirements, ResourceInfo

from ..values.json_codec import decode, encode
from ..values.money import format_units, to_units
from ..web.request import Request
from .bazaar.declaration import BAZAAR, Declaration
from .channels.vouchers import SCHEME, Voucher
from .descriptions import MAX_CHALLENGE, MAX_URL, Resource
from .networks import is_evm

QUOTE_KEY = "quote"
PAYMENT_NEEDED = "Payment required"
_SIGNER_KEYS = ("feePayer", "facilitatorAddress")
# No \u escapes: a client that uses `atob` and `btoa` can echo UTF-8 bytes, and not what those stand for.
_compact_json = json.JSONEncoder(separators=(",", ":"), ensure_ascii=False).encode


class MadeExtension(Protocol):
    """An extension that is made for each request."""

    def for_request(self, request: Request, room: int) -> dict[str, Any] | None:
        """At most `room` bytes of JSON, or None if it cannot be that short."""


class PaymentOption:
    """One entry of `accepts`."""

    def __init__(self, wire: dict[str, Any], decimals: int, signers: Sequence[str] = ()) -> None:
        """`signers` are the facilitator's. Another worker may have been told to name any of them."""
        self._wire, self.decimals = wire, decimals
        self._signers = signers
        self._signer_keys = [key for key in _SIGNER_KEYS if key in wire["extra"]]
        self.scheme: str = wire["scheme"]
        self.network: str = wire["network"]
        self.asset: str = wire["asset"]
        self.pay_to: str = wire["payTo"]
        self.timeout: int = wire["maxTimeoutSeconds"]
        self.extra: dict[str, object] = wire["extra"]
        self.is_upfront = self.extra.get("paymentFlow") == "upfront"
        template = PaymentRequirements.model_validate(wire)
        self._fields, self.identity = vars(template), _identity(template)
        head = _compact_json(
            {key: value for key, value in wire.items() if key not in ("amount", "extra")}
        )
        self._head = head[:-1] + ',"amount":"'
        self._open_extra = '","extra":' + _compact_json(wire["extra"])[:-1]
        self._before_quote = f'{"," if wire["extra"] else ""}"{QUOTE_KEY}":"'

    def with_extra(self, more: Mapping[str, object]) -> "PaymentOption":
        return type(self)(self._wire | {"extra": {**self.extra, **more}}, self.decimals)

    def as_json(self, units: int, quote: str | None) -> str:
        if quote is None:
            return f"{self._head}{units}{self._open_extra}}}}}"
        return f'{self._head}{units}{self._open_extra}{self._before_quote}{quote}"}}}}'

    def requirements(self, units: int, accepted: PaymentRequirements) -> PaymentRequirements:
        """What the facilitator checks the payment against. The buyer chooses only the quote and the signer."""
        quote = accepted.extra.get(QUOTE_KEY)
        extra = {**self.extra, QUOTE_KEY: quote} if isinstance(quote, str) else dict(self.extra)
        for key in self._signer_keys:
            if accepted.extra.get(key) in self._signers:
                extra[key] = accepted.extra[key]
        ours = {**self._fields, "amount": str(units), "extra": extra}
        return accepted if vars(accepted) == ours else PaymentRequirements.model_validate(ours)


class Accepts:
    """The ways to pay for one route, at a price that is metered or is not."""

    def __init__(
        self,
        options: Sequence[PaymentOption],
        resource: Resource,
        extensions: dict[str, object],
        bazaar: Declaration | None,
    ) -> None:
        """`extensions` are the same for every request, which `bazaar` is not."""
        self.options = options
        # The first wins.
        self._by_identity = {option.identity: option for option in reversed(options)}
        self.metered = options[-1].scheme == "upto"
        self.resource = resource
        self.extensions = extensions
        self.declared = PaymentRequired(accepts=[], extensions=extensions or None)
        self.bazaar = bazaar
        self._made: dict[str, MadeExtension] = {BAZAAR: bazaar} if bazaar else {}
        self._resource = "".join(
            f",{as_json(key)}:{_compact_json(value)}"
            for key, value in resource.beside_url().items()
        )
        self._extensions = f',"extensions":{_compact_json(extensions)}' if extensions else ""
        # The last price, in each option's units and as text, so that a steady one is rounded only once.
        self._last: tuple[Decimal | None, list[int], str] = (None, [], "")

    def chosen_by(self, accepted: PaymentRequirements) -> PaymentOption | None:
        return self._by_identity.get(_identity(accepted))

    def for_channel(self, voucher: Voucher) -> PaymentOption | None:
        config = voucher.config
        return self._by_identity.get((SCHEME, voucher.network, config.token, config.receiver))

    def with_options(self, options: Sequence[PaymentOption]) -> "Accepts":
        return Accepts(options, self.resource, self.extensions, self.bazaar)

    @cached_property
    def without_channels(self) -> "Accepts":
        return self.with_options([option for option in self.options if option.scheme != SCHEME])

    def payment_required(
        self, request: Request, url: str, dollars: Decimal, quote: str | None, error: str
    ) -> tuple[str, str]:
        """The protocol's `PaymentRequired` as JSON, and the price in it as people write it."""
        last_dollars, amounts, text = self._last
        if last_dollars != dollars:
            amounts = [to_units(dollars, option.decimals) for option in self.options]
            text = format_units(amounts[0], self.options[0].decimals)
            self._last = dollars, amounts, text
        if len(self.options) == 1:
            accepts = self.options[0].as_json(amounts[0], quote)
        else:
            priced = zip(self.options, amounts, strict=True)
            accepts = ",".join([option.as_json(units, quote) for option, units in priced])
        if len(url) > MAX_URL:
            url = url.partition("?")[0]
        start = (
            f'{{"x402Version":2,"error":{as_json(error)},'
            f'"resource":{{"url":{as_json(self.resource.url or url)}{self._resource}}},'
            f'"accepts":[{accepts}]'
        )
        extensions = self._extensions_for(request, start) if self._made else self._extensions
        return f"{start}{extensions}}}", text

    def declaring(self, name: str, extension: MadeExtension) -> "Accepts":
        """The same with one more extension, which has the first claim to the header's room."""
        other = copy.copy(self)
        other._made = {name: extension, **self._made}
        return other

    def _extensions_for(self, request: Request, start: str) -> str:
        extensions = self._extensions
        for name, extension in self._made.items():
            others = f"{extensions[:-1]}," if extensions else ',"extensions":{'
            opened = f'{others}"{name}":'
            room = MAX_CHALLENGE - len(f"{start}{opened}}}}}".encode("utf-8", "replace"))
            if (made := extension.for_request(request, room)) is not None:
                extensions = f"{opened}{encode(made)}}}"
        return extensions

    def with_listing(
        self, payload: PaymentPayload, request: Request, url: str, dollars: Decimal
    ) -> PaymentPayload:
        """The facilitator lists what a payment says, which no signature covers. So it is made to say ours."""
        quote = payload.accepted.extra.get(QUOTE_KEY)
        # Only its length matters here, and it is the buyer's text.
        stand_in = "q" * min(len(quote), MAX_CHALLENGE) if isinstance(quote, str) else None
        document, _ = self.payment_required(request, url, dollars, stand_in, PAYMENT_NEEDED)
        ours = decode(document.encode("utf-8", "replace"))
        extensions = dict(payload.extensions or {})
        extensions.pop(BAZAAR, None)
        if BAZAAR in ours.get("extensions", {}):
            extensions[BAZAAR] = ours["extensions"][BAZAAR]
        resource = ResourceInfo.model_validate(ours["resource"])
        return payload.model_copy(update={"resource": resource, "extensions": extensions or None})


def _identity(requirements: PaymentRequirements) -> tuple[str, ...]:
    """What tells one option from another, however its addresses are spelled."""
    asset, pay_to = requirements.asset, requirements.pay_to
    if is_evm(requirements.network):
        asset, pay_to = asset.lower(), pay_to.lower()
    return requirements.scheme, requirements.network, asset, pay_to
