"""Who sent a request and at what public address, believing forwarded headers only from trusted proxies."""

import re
from collections.abc import Iterable
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network
from urllib.parse import quote

from ..errors import ConfigError, excerpt
from .request import Request

_PLAIN_PATH = re.compile(r"[\w/.~:@,=+-]*", re.ASCII).fullmatch
_HOST = re.compile(r"[\w.:\[\]-]{1,260}", re.ASCII).fullmatch


@lru_cache(maxsize=1024)
def _address(text: str) -> IPv4Address | IPv6Address | None:
    if text.startswith("["):
        text = text[1:].partition("]")[0]
    elif text.count(":") == 1:
        text = text.partition(":")[0]
    try:
        address = ip_address(text)
    except ValueError:
        return None
    return getattr(address, "ipv4_mapped", None) or address


class Proxies:
    """`networks` are the proxies' addresses, `*` standing for any. `hops` is how many there are, if known."""

    def __init__(self, networks: Iterable[str] = (), hops: int | None = None) -> None:
        self._networks = []
        self._anyone = False
        for text in networks:
            try:
                if text.strip() == "*":
                    self._anyone = True
                else:
                    self._networks.append(ip_network(text.strip(), strict=False))
            except ValueError:
                raise ConfigError(
                    f'{excerpt(text)} is not an address or a network; write "10.0.0.0/8"'
                ) from None
        # With no addresses to tell proxies by, only the last entry is not the client's own to write.
        self._hops = hops or (1 if self._anyone else 32)
        self._in_use = self._anyone or bool(self._networks)

    def _trusts(self, peer: str) -> bool:
        address = _address(peer[:64])
        return self._anyone or (
            address is not None and any(address in network for network in self._networks)
        )

    def client(self, request: Request) -> str:
        """One name per client. An IPv6 client has a whole /64 to itself."""
        client = request.peer()
        if self._in_use:
            within_reach = _forwarded(request, "for")[-self._hops :]
            for earlier in reversed(within_reach):
                if not self._trusts(client):
                    break
                client = earlier
        client = client[:64]
        address = _address(client) if ":" in client else None
        if address is None:
            return client
        return address.packed[:8].hex() if address.version == 6 else str(address)

    def origin(self, request: Request) -> str:
        scheme, host = request.scheme, request.host()
        if self._in_use and self._trusts(request.peer()):
            schemes, hosts = (
                _forwarded(request, part)[-self._hops :] for part in ("proto", "host")
            )
            if schemes and schemes[0].lower() in ("http", "https"):
                scheme = schemes[0].lower()
            if hosts and _HOST(hosts[0]):
                host = hosts[0]
        return f"{scheme}://{host}"

    def url(self, request: Request) -> str:
        path, query = request.path, request.query_string
        if not _PLAIN_PATH(path):
            path = quote(path, safe="/:@,=+", errors="replace")
        return f"{self.origin(request)}{path}?{query}" if query else self.origin(request) + path


def _forwarded(request: Request, part: str) -> list[str]:
    """The values that proxies added, the nearest one's last."""
    value = request.header(f"x-forwarded-{part}")
    if value is not None:
        return [item.strip() for item in value.split(",")]
    pairs = (pair.partition("=") for pair in re.split("[;,]", request.header("forwarded") or ""))
    return [value.strip().strip('"') for name, _, value in pairs if name.strip().lower() == part]
