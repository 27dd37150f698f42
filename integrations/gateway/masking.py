"""Keeping an upstream's keys out of what it answers, should it echo them."""

import re
from collections.abc import Iterable
from urllib.parse import parse_qsl, urlsplit

from x402_pricing.shop.for_operators import Upstream

_SECRET_NAME = re.compile("auth|key|token|secret|cookie|pass|credential|signature")
_HARMLESS_NAME = re.compile(
    "version|beta|accept|content-|user-agent|referer|origin|title|host|region"
)
_SHORTEST = 8  # masking less would damage ordinary text


def secrets_of(
    upstream: Upstream, templates: Iterable[str], from_environment: set[str]
) -> list[bytes]:
    """Values whose name says that they are secret, and those that came from the environment."""
    queries = [
        urlsplit(upstream.url).query,
        *(template.partition("?")[2] for template in templates),
    ]
    secrets = {
        value for value in from_environment if value in urlsplit(upstream.url).path.split("/")
    }
    for name, value in (
        *upstream.headers.items(),
        *(pair for query in queries for pair in parse_qsl(query)),
    ):
        if _SECRET_NAME.search(name.lower()):
            secrets |= {value.split()[-1]} if value.split() else set()
        if not _HARMLESS_NAME.search(name.lower()):
            secrets |= {secret for secret in from_environment if secret in value}
    return sorted(
        (secret.encode() for secret in secrets if len(secret) >= _SHORTEST), key=len, reverse=True
    )


class Mask:
    """Stars of the same length stand in for a secret, even one that is split between chunks."""

    def __init__(self, secrets: list[bytes]) -> None:
        self._secrets, self._tail = secrets, b""

    def whole(self, data: bytes) -> bytes:
        for secret in self._secrets:
            data = data.replace(secret, b"*" * len(secret))
        return data

    def feed(self, chunk: bytes) -> bytes:
        data = self.whole(self._tail + chunk)
        starts = (
            n
            for secret in self._secrets
            for n in range(1, len(secret))
            if data.endswith(secret[:n])
        )
        cut = len(data) - max(starts, default=0)
        self._tail = data[cut:]
        return data[:cut]

    def rest(self) -> bytes:
        return self._tail
