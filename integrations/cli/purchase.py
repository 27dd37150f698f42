"""One purchase with the official client. At most one payment is signed, and it is sent once."""

import os
import shlex
import sys
from collections.abc import Iterator
from contextlib import closing, suppress
from decimal import Decimal
from typing import NamedTuple
from urllib.parse import quote

import httpx
from eth_account import Account
from eth_account.signers.local import LocalAccount
from x402 import x402ClientSync
from x402.http import (
    decode_payment_required_header,
    decode_payment_response_header,
    encode_payment_signature_header,
)
from x402.mechanisms.evm.default_assets import find_default_asset
from x402.schemas import PaymentRequired, PaymentRequirements, SettleResponse

from x402_pricing.errors import ConfigError, excerpt, printable
from x402_pricing.shop.for_operators import with_evm_schemes
from x402_pricing.values.money import format_money, from_units, parse_money

from .common import wallet_in

KEY_VARIABLE = "BUYER_KEY"
_TIMEOUT = httpx.Timeout(None, connect=30)  # to hang up on paid work would only lose it


class _Choice(NamedTuple):
    """One of the ways to pay that a 402 lists."""

    terms: PaymentRequirements
    decimals: int

    def dollars(self, units: str) -> Decimal:
        return from_units(int(units), self.decimals)

    @property
    def price(self) -> Decimal:
        return self.dollars(self.terms.amount)

    def __str__(self) -> str:
        return f"{'up to ' if self.terms.scheme == 'upto' else ''}{format_money(self.price)}"


def purchase(
    method: str, url: str, headers: list[tuple[str, str]], body: bytes, limit: Decimal
) -> bool:
    """Returns whether the answer is a success."""
    has_key = bool(os.environ.get(KEY_VARIABLE, "").strip())
    wallet = wallet_in(KEY_VARIABLE, "the buyer's wallet") if has_key else Account.create()
    raw_headers = [(name.encode(), os.fsencode(value)) for name, value in headers]
    with httpx.Client(timeout=_TIMEOUT) as client:
        request = client.build_request(method, _checked(url), headers=raw_headers, content=body)
        try:
            with closing(client.send(request, stream=True)) as answer:
                if answer.status_code != 402:
                    _say("no payment was asked for")
                    return _show(answer)
        except httpx.HTTPError as error:
            raise ConfigError(f"{_describe(error, request)}; nothing was paid") from None

        required = _read_challenge(answer)
        choice = _choose(required, limit)
        _say(f"price: {choice} on {choice.terms.network}, to {choice.terms.pay_to}")
        request.headers["payment-signature"] = _sign(required, choice, wallet)
        try:
            with closing(client.send(request, stream=True)) as answer:
                # As early as it is known, since the body may break off.
                is_settled = "payment-response" in answer.headers
                if is_settled:
                    _show_receipt(client, answer, choice)
                is_success = _show(answer)
        except httpx.HTTPError as error:
            raise ConfigError(
                f"{_describe(error, request)}; the payment from {wallet.address} was sent, and may "
                "have been charged, so look before you buy again"
            ) from None
        if not is_settled:
            _show_receipt(client, answer, choice)
    if answer.status_code == 402 and not has_key:
        _say(
            f"this wallet is new, and only the sandbox funds one; set {KEY_VARIABLE} to pay with yours"
        )
    return is_success


def _checked(text: str) -> httpx.URL:
    with suppress(httpx.InvalidURL, UnicodeError):
        url = httpx.URL(text)
        if url.scheme in ("http", "https") and url.host and (url.port or 0) <= 65_535:
            return url
    raise ConfigError(f"{excerpt(text)} is not an HTTP URL; write http://host:port/path")


def _describe(error: httpx.HTTPError, request: httpx.Request) -> str:
    return f"no whole answer from {request.url.netloc.decode()} ({error or type(error).__name__})"


def _read_challenge(answer: httpx.Response) -> PaymentRequired:
    with suppress(KeyError, ValueError, TypeError, AttributeError, RecursionError):
        required = decode_payment_required_header(answer.headers["payment-required"])
        if isinstance(required, PaymentRequired):
            return required
    raise ConfigError("this 402 has no PAYMENT-REQUIRED header of x402 version 2; nothing was paid")


def _payable(required: PaymentRequired) -> Iterator[_Choice]:
    """Only of a dollar coin that the SDK knows can we tell what an amount is worth."""
    for terms in required.accepts:
        asset = find_default_asset(terms.asset, terms.network)
        if asset and terms.scheme in ("exact", "upto") and _is_units(terms.amount):
            yield _Choice(terms, asset["decimals"])


def _is_units(amount: str) -> bool:
    return amount.isascii() and amount.isdigit() and len(amount) < 80


def _choose(required: PaymentRequired, limit: Decimal) -> _Choice:
    """The seller's first that is within the limit."""
    choices = list(_payable(required))
    if not required.accepts and "sign-in-with-x" in (required.extensions or {}):
        raise ConfigError("this needs a wallet to sign in, and buy only pays; use an x402 client")
    if not choices:
        offered = ", ".join(f"{terms.scheme} on {terms.network}" for terms in required.accepts)
        raise ConfigError(
            "buy pays exact and upto prices, in the SDK's dollar coins on EVM networks, and this "
            f"402 has none (it lists {excerpt(offered, 200)}); nothing was paid"
        )
    for choice in choices:
        if choice.price <= limit:
            return choice
    cheapest = min(choices, key=lambda choice: choice.price)
    raise ConfigError(
        f"this costs {cheapest}, which is above the limit of {format_money(limit)}, so nothing "
        f"was paid; to pay it, add --max {format_money(cheapest.price).removeprefix('$')}"
    )


def _sign(required: PaymentRequired, choice: _Choice, wallet: LocalAccount) -> str:
    # It is shown only the choice, which is within our own limit.
    client = with_evm_schemes(x402ClientSync(), wallet)
    try:
        payload = client.create_payment_payload(
            required.model_copy(update={"accepts": [choice.terms]})
        )
    except Exception as error:  # the SDK has an error of its own for each odd term
        raise ConfigError(f"these terms cannot be signed ({error}); nothing was paid") from None
    return encode_payment_signature_header(payload)


def _show(answer: httpx.Response) -> bool:
    """Print the body as it arrives."""
    out, last = getattr(sys.stdout, "buffer", None), b"\n"
    if out is None:
        sys.stdout.write(answer.read().decode(errors="replace"))
    else:
        for last in answer.iter_bytes():
            out.write(last)
            out.flush()
    if sys.stdout.isatty() and not last.endswith(b"\n"):
        print(flush=True)
    if not answer.is_success:
        leads_to = f", to {answer.headers['location']}" if answer.has_redirect_location else ""
        _say(f"the answer is {answer.status_code} {answer.reason_phrase}{leads_to}")
    return answer.is_success


def _show_receipt(client: httpx.Client, answer: httpx.Response, choice: _Choice) -> None:
    settlement, payment_id = _settlement_in(answer), answer.headers.get("payment-id")
    if settlement and settlement.success:
        paid = str(choice)
        if settlement.amount and _is_units(settlement.amount):
            paid = format_money(choice.dollars(settlement.amount))
        _say(_paid(paid, settlement.transaction))
    elif answer.status_code in (402, 412):
        reason = settlement and settlement.error_reason
        with suppress(ConfigError):
            reason = reason or _read_challenge(answer).error
        _say(f"the payment was refused: {reason or 'no reason was given'}")
    else:
        outcome = payment_id and _look_up(client, answer.url, payment_id)
        _say(outcome or "the answer has no receipt, so it does not say whether you were charged")
    if payment_id:
        _say(f"payment id: {payment_id}")
    if token := answer.headers.get("payment-pass"):
        _say(f"to use the pass, add: -H {shlex.quote(f'PAYMENT-PASS: {token}')}")


def _settlement_in(answer: httpx.Response) -> SettleResponse | None:
    with suppress(KeyError, ValueError):
        return decode_payment_response_header(answer.headers["payment-response"])
    return None


def _look_up(client: httpx.Client, url: httpx.URL, payment_id: str) -> str | None:
    """A metered stream is charged after its headers have left. This library's servers keep a receipt."""
    with suppress(httpx.HTTPError, ValueError, LookupError, TypeError):
        address = url.join(f"/pricing/receipts/{quote(payment_id, safe='')}")
        receipt = client.get(address, timeout=10).raise_for_status().json()
        if receipt["state"] != "settled":
            return f"the payment is {receipt['state']}"
        paid = format_money(parse_money(f"${receipt['charged']}"))
        return _paid(paid, receipt["transaction"])
    return None


def _paid(amount: str, transaction: str | None) -> str:
    return f"paid: {amount}, in transaction {transaction}" if transaction else f"paid: {amount}"


def _say(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)
