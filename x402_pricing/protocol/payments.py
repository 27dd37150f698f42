"""A buyer's payment, and the identity of the authorization in it."""

import re
import time
from collections.abc import Mapping
from hashlib import blake2b
from typing import Any

from pydantic import ValidationError
from x402.schemas import PaymentPayload

from ..documents.nesting import load_json
from ..values.addresses import EVM_ADDRESS, checksummed
from ..values.structs import Struct
from .channels.vouchers import SCHEME, ChannelPayload, read_payload
from .networks import is_evm

# A Solana payment dies with its blockhash, after 60 to 90 s, whatever the route asks for.
_SOLANA_LEAST_LIFE, _SOLANA_MOST_LIFE = 60, 120
_NEVER = 2**40
_BYTES32 = re.compile(r"0[xX][0-9a-fA-F]{64}")
_UINT = re.compile(r"[0-9]{1,78}|0[xX][0-9a-fA-F]{1,64}")


class Authorization(Struct):
    payload: PaymentPayload
    claim: str  # the same for every spelling of one authorization
    payer: str | None  # None if only verifying can tell
    expires: float  # at the latest
    version: int = 2  # in which it came, and its receipt goes back
    on_channel: ChannelPayload | None = None

    @property
    def end_is_known(self) -> bool:
        return is_evm(self.payload.accepted.network)

    @property
    def good_until(self) -> float:
        """At the least."""
        return self.expires - (0 if self.end_is_known else _SOLANA_MOST_LIFE - _SOLANA_LEAST_LIFE)


class EvmTerms(Struct):
    payer: str
    nonce: int
    expires: int
    by_permit: bool  # through Permit2, and otherwise under EIP-3009


class InvalidPayment(ValueError):
    """Its text ends a sentence about whatever carried the payment: "The header ..."."""


def read_payment(text: bytes) -> Authorization | None:
    """From the JSON of a payment. None for one of version 1."""
    try:
        payload = PaymentPayload.model_validate_json(text)
    except ValidationError:
        if _version(text) == 1:
            return None
        raise InvalidPayment("is not an x402 payment") from None
    if payload.x402_version == 1:
        return None
    if payload.x402_version != 2:
        raise InvalidPayment("has an unknown x402Version; send version 2")
    return authorization_of(payload)


def authorization_of(payload: PaymentPayload) -> Authorization:
    network = payload.accepted.network
    if is_evm(network):
        return _on_channel(payload) if payload.accepted.scheme == SCHEME else _evm(payload)
    if network.startswith("solana:") and "transaction" in payload.payload:
        claim = _claim(f"solana:{_solana_id(payload)}")
        return Authorization(payload, claim, None, time.time() + _SOLANA_MOST_LIFE)
    return Authorization(payload, "claim:unaccepted", None, 0)


def _version(text: bytes) -> object:
    try:
        document = load_json(text)
    except ValueError:
        raise InvalidPayment("is not base64 of JSON") from None
    return document.get("x402Version") if isinstance(document, dict) else None


def evm_terms(inner: Mapping[str, Any]) -> EvmTerms:
    by_permit = "permit2Authorization" in inner
    # With both, the facilitator could check one while the claim was made on the other.
    if by_permit == ("authorization" in inner):
        raise InvalidPayment("must hold exactly one authorization")
    fields = inner["permit2Authorization" if by_permit else "authorization"]
    if not isinstance(fields, dict):
        raise InvalidPayment("has no proper payer and nonce")
    payer, nonce = str(fields.get("from")), str(fields.get("nonce"))
    expires = str(fields.get("deadline" if by_permit else "validBefore"))
    if not (EVM_ADDRESS.fullmatch(payer) and (_UINT if by_permit else _BYTES32).fullmatch(nonce)):
        raise InvalidPayment("has no proper payer and nonce")
    if not _UINT.fullmatch(expires):
        raise InvalidPayment("has no proper expiry")
    return EvmTerms(payer, _integer(nonce), min(_integer(expires), _NEVER), by_permit)


def _evm(payload: PaymentPayload) -> Authorization:
    terms, accepted = evm_terms(payload.payload), payload.accepted
    # Permit2 has one set of nonces for all tokens.
    asset = "permit2" if terms.by_permit else accepted.asset.lower()
    claim = _claim(f"{accepted.network}:{asset}:{terms.payer.lower()}:{terms.nonce:x}")
    return Authorization(payload, claim, checksummed(terms.payer), terms.expires)


def _on_channel(payload: PaymentPayload) -> Authorization:
    """It takes no claim, since its channel's total keeps it from being used twice."""
    try:
        read = read_payload(payload.payload, payload.accepted.network)
    except ValueError as error:
        raise InvalidPayment(str(error)) from None
    expires = _NEVER if read.expires is None else min(max(read.expires, 0), _NEVER)
    return Authorization(payload, "claim:voucher", None, expires, on_channel=read)


def _claim(normal_form: str) -> str:
    """Short, because long keys in random order are what makes SQLite split its pages."""
    return "claim:" + blake2b(normal_form.encode(), digest_size=16).hexdigest()


def _integer(text: str) -> int:
    return int(text, 16 if text[:2].lower() == "0x" else 10)


def _solana_id(payload: PaymentPayload) -> str:
    """The hash of the message. The bytes around it hold a slot for the fee payer's signature, which a copy can vary."""
    try:
        from x402.mechanisms.svm.types import ExactSvmPayload
        from x402.mechanisms.svm.utils import (
            decode_transaction_from_payload,
            transaction_message_hash,
        )

        return transaction_message_hash(
            decode_transaction_from_payload(ExactSvmPayload.from_dict(payload.payload))
        )
    except Exception:
        raise InvalidPayment("holds no Solana transaction that this server can read") from None
