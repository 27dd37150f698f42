"""The extension `sign-in-with-x`: the terms that a 402 gives a wallet to sign, and reading its proof.

A nonce holds a keyed hash of its request and its time, so making one writes nothing. The signed
message is put together again from our own terms, so a proof's other fields need no checking.
"""

import hmac
import json
import logging
import os
import re
from base64 import b64decode, b64encode
from collections.abc import Callable, Sequence
from datetime import datetime
from typing import Any, NamedTuple
from urllib.parse import quote

from pydantic import BaseModel, Field

from ..errors import RequestError, log_once_a_minute
from ..values.addresses import EVM_ADDRESS, SOLANA_ADDRESS, checksummed
from ..values.durations import iso_time
from ..values.json_codec import encode_bytes
from ..values.sealing import Seals
from ..web.replies import PAYMENT_REQUIRED
from ..web.request import Request
from .descriptions import MAX_URL
from .networks import is_evm

SIGN_IN = "sign-in-with-x"  # the extension's name, and its header's
LIFETIME = 300.0  # seconds, of a nonce
CLOCKS_DIFFER = 30.0  # by at most so many seconds, between workers
_MAX_HEADER = 4096
_MAX_PATH = 200  # a longer one is not named, though the nonce still covers it
_SALT = 12  # of a nonce's 32 hex digits; the rest is the hash
_SOLANA_SIGNATURE = re.compile(r"[1-9A-HJ-NP-Za-km-z]{64,88}")
# The usual one describes every field, in a quarter of the header's budget. No stock client reads it.
_SCHEMA = {"type": "object"}
_SIGN_AGAIN = "Sign the terms of this 402."


class _Proof(BaseModel, defer_build=True):
    address: str
    network: str = Field(alias="chainId")
    nonce: str = Field(pattern="^[0-9a-f]{32}$")
    issued_at: str = Field(alias="issuedAt")
    signature: str


class Proven(NamedTuple):
    wallet: str
    nonce: str  # which may have been used before


class NotProven(Exception):
    def __init__(self, reason: str, message: str) -> None:
        self.reason, self.message = reason, message


class SignIn:
    """For one route."""

    def __init__(
        self, origin: str, networks: Sequence[str], seals: Seals, clock: Callable[[], float]
    ) -> None:
        self._origin, self._domain = origin, origin.partition("://")[2]
        self._networks = list(dict.fromkeys(networks))
        self._chains = [
            {"chainId": network, "type": "eip191" if is_evm(network) else "ed25519"}
            for network in self._networks
        ]
        self._seals, self._clock = seals, clock

    def for_request(self, request: Request, room: int) -> dict[str, Any] | None:
        declaration = self._declaration(request)
        if len(encode_bytes(declaration)) <= room:
            return declaration
        log_once_a_minute(
            logging.WARNING,
            "a 402 had no room in its header to offer a sign-in, so a pass's holder must sign a "
            "payment; accept fewer networks, or declare fewer extensions",
        )
        return None

    def demand(self, request: Request, url: str, reason: str, why: str) -> RequestError:
        """The 402 of a request that has nothing to pay, and needs only a wallet."""
        resource = {"url": url if len(url) <= MAX_URL else self._uri(request)}
        document = {"x402Version": 2, "error": reason, "resource": resource, "accepts": []}
        document["extensions"] = {SIGN_IN: self._declaration(request)}
        message = f"{why} It needs no payment: sign in at {self._origin}, with {SIGN_IN.upper()}."
        error = RequestError(402, reason, message, details=document)
        error.headers = [(PAYMENT_REQUIRED, b64encode(json.dumps(document).encode()).decode())]
        return error

    def read(self, header: str, request: Request) -> Proven:
        """Raises `NotProven`. The signature comes last, since it takes the most time."""
        proof = _parse(header)
        salt, issued_at = proof.nonce[:_SALT], proof.issued_at
        ours = (self._nonce(secret, salt, issued_at, request) for secret in self._seals.secrets)
        if not any(hmac.compare_digest(nonce, proof.nonce) for nonce in ours):
            message = f"The sign-in's nonce was not given for this request. {_SIGN_AGAIN}"
            raise NotProven("invalid_siwx_nonce", message)
        age = self._clock() - datetime.fromisoformat(issued_at).timestamp()
        if not -CLOCKS_DIFFER <= age < LIFETIME:
            reason = "too_old" if age > 0 else "in_future"
            message = f"The sign-in is not of the last five minutes. {_SIGN_AGAIN}"
            raise NotProven(f"invalid_siwx_issued_at_{reason}", message)
        if proof.network not in self._networks:
            message = "The sign-in's chainId is not one of supportedChains."
            raise NotProven("invalid_siwx_unsupported_chain", message)
        signer = self._on_evm if is_evm(proof.network) else self._on_solana
        wallet = signer(proof, request)
        if wallet is None:
            message = (
                "The key of that address did not sign these terms. A smart wallet cannot sign in."
            )
            raise NotProven("invalid_siwx_signature", message)
        return Proven(wallet, proof.nonce)

    def _declaration(self, request: Request) -> dict[str, Any]:
        issued_at, salt = iso_time(self._clock()), os.urandom(_SALT // 2).hex()
        info = {
            "domain": self._domain,
            "uri": self._uri(request),
            "version": "1",
            "nonce": self._nonce(self._seals.secrets[0], salt, issued_at, request),
            "issuedAt": issued_at,
        }
        return {"info": info, "supportedChains": self._chains, "schema": _SCHEMA}

    def _uri(self, request: Request) -> str:
        path = quote(request.path, errors="replace")
        return self._origin + (path if path.startswith("/") and len(path) <= _MAX_PATH else "/")

    def _nonce(self, secret: str, salt: str, issued_at: str, request: Request) -> str:
        asked = request.method, request.path, request.query_string
        covered = json.dumps([SIGN_IN, self._origin, salt, issued_at, *asked])
        digest = hmac.digest(secret.encode(), covered.encode(), "sha256").hex()
        return salt + digest[: 32 - _SALT]

    def _message(self, proof: _Proof, request: Request, account: str) -> bytes:
        """CAIP-122's. The SDK's takes over a second to load, and a millisecond for each."""
        lines = (
            f"{self._domain} wants you to sign in with your {account}",
            "",
            f"URI: {self._uri(request)}",
            "Version: 1",
            f"Chain ID: {proof.network.partition(':')[2]}",
            f"Nonce: {proof.nonce}",
            f"Issued At: {proof.issued_at}",
        )
        return "\n".join(lines).encode()

    def _on_evm(self, proof: _Proof, request: Request) -> str | None:
        from eth_hash.auto import keccak

        from .channels.signatures import signer_of

        if not EVM_ADDRESS.fullmatch(proof.address):
            return None
        wallet = checksummed(proof.address)
        # Ethereum's form keeps an empty line where a statement would be.
        message = self._message(proof, request, f"Ethereum account:\n{wallet}\n")
        digest = keccak(b"\x19Ethereum Signed Message:\n%d%b" % (len(message), message))
        signer = signer_of(digest, proof.signature)
        return wallet if signer == wallet.lower() else None

    def _on_solana(self, proof: _Proof, request: Request) -> str | None:
        from x402.extensions.sign_in_with_x import decode_base58, verify_solana_signature

        wallet = proof.address
        if not (SOLANA_ADDRESS.fullmatch(wallet) and _SOLANA_SIGNATURE.fullmatch(proof.signature)):
            return None
        key, signature = decode_base58(wallet), decode_base58(proof.signature)
        if (len(key), len(signature)) != (32, 64):
            return None
        message = self._message(proof, request, f"Solana account:\n{wallet}")
        return wallet if verify_solana_signature(message.decode(), signature, key) else None


def _parse(header: str) -> _Proof:
    try:
        if len(header) <= _MAX_HEADER:
            return _Proof.model_validate_json(b64decode(header.strip(), validate=True))
    except ValueError:
        pass
    message = f"The {SIGN_IN.upper()} header is not base64 of the JSON of a signed sign-in."
    raise NotProven("invalid_siwx_header", message)
