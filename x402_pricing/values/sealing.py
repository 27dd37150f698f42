"""Tokens that buyers hold for us: quotes and passes. They are authenticated, and encrypted to keep costs private."""

import binascii
import os
import zlib
from collections.abc import Iterable
from hashlib import blake2b
from typing import Any

from nacl.bindings import crypto_secretbox_easy, crypto_secretbox_open_easy
from nacl.exceptions import CryptoError

from .json_codec import decode, encode_plain
from .structs import Struct

_NONCE = 24
_WORTH_COMPRESSING = 500


class Opened(Struct):
    id: str  # unique to the token
    content: list[Any]


class Seal:
    """The first secret seals; any of them opens. `purpose` keeps one kind of token from passing for another."""

    def __init__(self, purpose: str, secrets: Iterable[str]) -> None:
        self._keys = [
            blake2b(text.encode(), digest_size=32, person=purpose.encode()).digest()
            for text in secrets
        ]

    def close(self, content: list[object]) -> str:
        message, nonce = encode_plain(content), os.urandom(_NONCE)
        if len(message) > _WORTH_COMPRESSING:
            message = zlib.compress(message)
        sealed = nonce + crypto_secretbox_easy(message, nonce, self._keys[0])
        return binascii.b2a_base64(sealed, newline=False).decode()

    def open(self, token: object) -> Opened | None:
        """None if we did not make the token."""
        try:
            raw = binascii.a2b_base64(token, strict_mode=True) if isinstance(token, str) else b""
        except ValueError:
            return None
        for key in self._keys:
            try:
                message = crypto_secretbox_open_easy(raw[_NONCE:], raw[:_NONCE], key)
            except CryptoError:
                continue
            text = message if message.startswith(b"[") else zlib.decompress(message)
            return Opened(raw[:16].hex(), decode(text))
        return None


class Seals:
    """The seal of quotes and the seal of passes, made from the same secrets."""

    def __init__(self, secrets: Iterable[str]) -> None:
        self.secrets: list[str] = []
        self.former_passes = Seal("pass 1", ())
        self.prefer(secrets)

    def prefer(self, newest: Iterable[str]) -> None:
        """Seal with these from now on. What was sealed before still opens."""
        self.secrets = list(dict.fromkeys([*newest, *self.secrets]))
        self.quotes = Seal("quote 1", self.secrets)
        self.passes = Seal("pass 1", self.secrets)

    def disguise(self, text: str) -> str:
        """A keyed hash, since there are too few addresses for a plain one to hide any."""
        key = blake2b(self.secrets[0].encode(), person=b"disguise 1").digest()
        return blake2b(text.encode("utf-8", "replace"), digest_size=16, key=key).hexdigest()

    def inherit(self, former: str, with_quotes: bool) -> None:
        """From a secret that these have replaced. It seals nothing, and its pass tokens are told apart."""
        self.former_passes = Seal("pass 1", [former])
        self.quotes = Seal("quote 1", [*self.secrets, former] if with_quotes else self.secrets)
