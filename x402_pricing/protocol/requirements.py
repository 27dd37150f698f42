"""The payment requirements that a 402 lists under `accepts`.

All that is constant in them is turned into JSON once, and a request only fills in the gaps. The
benchmark's 402 rows rest on this: building the SDK's models would take most of a 402's time.
"""

import json
from collections.abc import Mapping, Sequence
from decimal import Decimal
from json.encoder import encode_basestring_ascii as as_json
from typing import Any, NamedTuple

from x402.schemas import PaymentRequired, PaymentRequirements

from ..values.money import format_rounded, to_units
from .networks import is_evm

QUOTE_KEY = "quote"
_ascii_json = json.JSONEncoder(separators=(",", ":")).encode  # ASCII only, which every client's base64 decoder takes


class PaymentOption:
    """One entry of `accepts`."""

    def __init__(self, wire: dict[str, Any], decimals: int) -> None:
        self.decimals = decimals
        self.scheme: str = wire["scheme"]
        self.network: str = wire["network"]
        self.asset: str = wire["asset"]
        self.pay_to: str = wire["payTo"]
        self.timeout: int = wire["maxTimeoutSeconds"]
        self.extra: dict[str, Any] = wire["extra"]
        template = PaymentRequirements.model_validate(wire)
        self._fields, self._identity = vars(template), self._identify(template)
        head = _ascii_json({key: value for key, value in wire.items() if key not in ("amount", "extra")})
        self._head = head[:-1] + ',"amount":"'
        self._open_extra = '","extra":' + _ascii_json(wire["extra"])[:-1]
        self._before_quote = f'{"," if wire["extra"] else ""}"{QUOTE_KEY}":"'

    def _identify(self, requirements: PaymentRequirements) -> tuple[str, ...]:
        if is_evm(requirements.network):
            return requirements.scheme, requirements.network, requirements.asset.lower(), requirements.pay_to.lower()
        return requirements.scheme, requirements.network, requirements.asset, requirements.pay_to

    def is_chosen_by(self, accepted: PaymentRequirements) -> bool:
        return self._identify(accepted) == self._identity

    def as_json(self, units: int, quote: str | None) -> str:
        if quote is None:
            return f"{self._head}{units}{self._open_extra}}}}}"
        return f'{self._head}{units}{self._open_extra}{self._before_quote}{quote}"}}}}'

    def requirements(self, units: int, accepted: PaymentRequirements) -> PaymentRequirements:
        """What the facilitator checks the payment against. Nothing in it but the quote is of the buyer's choosing."""
        quote = accepted.extra.get(QUOTE_KEY)
        extra = {**self.extra, QUOTE_KEY: quote} if isinstance(quote, str) else dict(self.extra)
        ours = {**self._fields, "amount": str(units), "extra": extra}
        return accepted if vars(accepted) == ours else PaymentRequirements.model_validate(ours)


class _Rounded(NamedTuple):
    dollars: Decimal | None
    units: list[int]  # for each option
    text: str


class Accepts:
    """The ways to pay for one route under one scheme."""

    def __init__(
        self, options: Sequence[PaymentOption], resource: Mapping[str, str], extensions: dict[str, Any]
    ) -> None:
        self.options = options
        self.upfront = "paymentFlow" in options[0].extra
        self.metered = options[0].scheme == "upto"
        self.declared = PaymentRequired(accepts=[], extensions=extensions or None)
        self._resource = "".join(f",{as_json(key)}:{as_json(value)}" for key, value in resource.items())
        self._extensions = f',"extensions":{_ascii_json(extensions)}' if extensions else ""
        self._last = _Rounded(None, [], "")  # a fixed price is rounded only once

    def chosen_by(self, accepted: PaymentRequirements) -> PaymentOption | None:
        return next((option for option in self.options if option.is_chosen_by(accepted)), None)

    def payment_required(self, url: str, dollars: Decimal, quote: str | None, error: str) -> tuple[str, str]:
        """The protocol's `PaymentRequired` as JSON, and the price in it as people write it."""
        rounded = self._last
        if rounded.dollars is not dollars:
            rounded = self._last = self._round(dollars)
        if len(self.options) == 1:
            accepts = self.options[0].as_json(rounded.units[0], quote)
        else:
            priced = zip(self.options, rounded.units, strict=True)
            accepts = ",".join([option.as_json(units, quote) for option, units in priced])
        document = (
            f'{{"x402Version":2,"error":{as_json(error)},'
            f'"resource":{{"url":{as_json(url)}{self._resource}}},'
            f'"accepts":[{accepts}]{self._extensions}}}'
        )
        return document, rounded.text

    def _round(self, dollars: Decimal) -> _Rounded:
        units = [to_units(dollars, option.decimals) for option in self.options]
        return _Rounded(dollars, units, format_rounded(dollars, self.options[0].decimals))
