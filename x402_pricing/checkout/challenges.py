"""The 402. All that is constant in it is turned into JSON once; a request only fills in the gaps."""

import binascii
import json
from collections.abc import Mapping, Sequence
from decimal import Decimal
from json.encoder import encode_basestring_ascii as as_json
from typing import Any

from x402.schemas import PaymentRequired, PaymentRequirements

from ..networks import TEST_NETWORKS, is_evm
from ..values.money import format_rounded, to_units
from ..web.replies import PAYMENT_REQUIRED, Reply, reply

QUOTE_KEY = "quote"
_HOW_TO_PAY = "Sign one of the accepted payments with an x402 version 2 client, and retry with it in PAYMENT-SIGNATURE."
_ascii_json = json.JSONEncoder(separators=(",", ":")).encode  # ASCII only, which every client's base64 decoder takes


class Option:
    """One entry of `accepts`."""

    def __init__(self, wire: dict[str, Any], decimals: int) -> None:
        self.wire, self.decimals = wire, decimals
        self.scheme: str = wire["scheme"]
        self.network: str = wire["network"]
        self.for_ledger = {key: wire[key] for key in ("network", "asset", "scheme")} | {"pay_to": wire["payTo"]}
        self.for_settling = {"extra": wire["extra"], "timeout": wire["maxTimeoutSeconds"], "decimals": decimals}
        template = PaymentRequirements.model_validate(wire)
        self._fields, self._identity = vars(template), self._identify(template)
        head = _ascii_json({key: value for key, value in wire.items() if key not in ("amount", "extra")})
        self._head = head[:-1] + ',"amount":"'
        self._extra = '","extra":' + _ascii_json(wire["extra"])[:-1]
        self._before_quote = f'{"," if wire["extra"] else ""}"{QUOTE_KEY}":"'

    def _identify(self, terms: PaymentRequirements) -> tuple[str, ...]:
        if is_evm(terms.network):
            return terms.scheme, terms.network, terms.asset.lower(), terms.pay_to.lower()
        return terms.scheme, terms.network, terms.asset, terms.pay_to

    def is_chosen_by(self, accepted: PaymentRequirements) -> bool:
        return self._identify(accepted) == self._identity

    def as_json(self, units: int, quote: str | None) -> str:
        if quote is None:
            return f"{self._head}{units}{self._extra}}}}}"
        return f'{self._head}{units}{self._extra}{self._before_quote}{quote}"}}}}'

    def requirements(self, units: int, accepted: PaymentRequirements) -> PaymentRequirements:
        """What the facilitator checks the payment against. Nothing in it but the quote is of the buyer's choosing."""
        quote = accepted.extra.get(QUOTE_KEY)
        extra = {**self.wire["extra"], QUOTE_KEY: quote} if isinstance(quote, str) else dict(self.wire["extra"])
        ours = {**self._fields, "amount": str(units), "extra": extra}
        return accepted if vars(accepted) == ours else PaymentRequirements.model_validate(ours)


class Terms:
    """The ways to pay for one route under one scheme."""

    def __init__(self, options: Sequence[Option], resource: Mapping[str, str], extensions: dict[str, Any]) -> None:
        self.options = options
        self.upfront = "paymentFlow" in options[0].wire["extra"]
        self.declared = PaymentRequired(accepts=[], extensions=extensions or None)
        self._resource = "".join(f",{as_json(key)}:{as_json(value)}" for key, value in resource.items())
        self._extensions = f',"extensions":{_ascii_json(extensions)}' if extensions else ""
        self._up_to = "up to " if options[0].scheme == "upto" else ""
        self._last: tuple[Decimal | None, list[int], str] = (None, [], "")

    def _amounts(self, dollars: Decimal) -> tuple[Decimal | None, list[int], str]:
        last = self._last
        if last[0] is not dollars:
            units = [to_units(dollars, option.decimals) for option in self.options]
            last = self._last = dollars, units, format_rounded(dollars, self.options[0].decimals)
        return last

    def challenge(self, url: str, dollars: Decimal, quote: str | None, error: str, why: str, status: int) -> Reply:
        _, units, price = self._amounts(dollars)
        if len(units) == 1:
            accepts = self.options[0].as_json(units[0], quote)
        else:
            accepts = ",".join([option.as_json(n, quote) for option, n in zip(self.options, units, strict=True)])
        document = (
            f'"x402Version":2,"error":{as_json(error)},"resource":{{"url":{as_json(url)}{self._resource}}},'
            f'"accepts":[{accepts}]{self._extensions}}}'
        )
        header = binascii.b2a_base64(f"{{{document}".encode(), newline=False).decode()
        message = as_json(f"{why} {_HOW_TO_PAY}") if why else f'"This costs {self._up_to}{price}. {_HOW_TO_PAY}"'
        body = f'{{"message":{message},\n"price":"{price}",\n{document}\n'
        return reply(status, body.encode(), ((PAYMENT_REQUIRED, header),))


def as_page(challenge: Reply) -> Reply:
    """The same challenge as the SDK's paywall page. Its first use loads megabytes of script."""
    from x402.http import decode_payment_required_header
    from x402.http.paywall import create_paywall, evm_paywall, svm_paywall

    header = dict(challenge.headers)[PAYMENT_REQUIRED]
    required = decode_payment_required_header(header)
    assert isinstance(required, PaymentRequired) and required.resource
    builder = create_paywall().with_network(evm_paywall).with_network(svm_paywall)
    builder.with_config(testnet=required.accepts[0].network in TEST_NETWORKS, current_url=required.resource.url)
    page = builder.build().generate_html(required).encode()
    return reply(challenge.status, page, ((PAYMENT_REQUIRED, header),), "text/html; charset=utf-8")
