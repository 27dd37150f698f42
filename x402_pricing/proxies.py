"""Who sent a request and at what public address, believing forwarded headers only from trusted proxies."""

import re
from collections.abc import Iterable
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network
from urllib.parse import quote

from .errors import ConfigError, excerpt
from .request import Incoming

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
                raise ConfigError(f'{excerpt(text)} is not an address or a network; write "10.0.0.0/8"') from None
        # With no addresses to tell proxies by, only the last entry is not the client's own to write.
        self._hops = hops or (1 if self._anyone else 32)
        self._in_use = self._anyone or bool(self._networks)

    def _trusts(self, peer: str) -> bool:
        address = _address(peer[:64])
        return self._anyone or (address is not None and any(address in network for network in self._networks))

    def client(self, incoming: Incoming) -> str:
        """One name per client. An IPv6 client has a whole /64 to itself."""
        client = incoming.peer()
        if self._in_use:
            for earlier in _forwarded(incoming, "for")[: -self._hops - 1 : -1]:
                if not self._trusts(client):
                    break
                client = earlier
        if ":" not in client or (address := _address(client[:64])) is None:
            return client[:64]
        return address.packed[:8].hex() if address.version == 6 else str(address)

    def origin(self, incoming: Incoming) -> str:
        scheme, host = incoming.scheme, incoming.host()
        if self._in_use and self._trusts(incoming.peer()):
            schemes, hosts = (_forwarded(incoming, part)[-self._hops :] for part in ("proto", "host"))
            if schemes and schemes[0].lower() in ("http", "https"):
                scheme = schemes[0].lower()
            if hosts and _HOST(hosts[0]):
                host = hosts[0]
        return f"{scheme}://{host}"

    def url(self, incoming: Incoming) -> str:
        path, query = incoming.path, incoming.query_string
        if not _PLAIN_PATH(path):
            path = quote(path, safe="/:@,=+", errors="replace")
        return f"{self.origin(incoming)}{path}?{query}" if query else self.origin(incoming) + path


def _forwarded(incoming: Incoming, part: str) -> list[str]:
    """The values that proxies added, the nearest one's last."""
    if (value := incoming.header(f"x-forwarded-{part}")) is not None:
        return [item.strip() for item in value.split(",")]
    pairs = (pair.partition("=") for pair in re.split("[;,]", incoming.header("forwarded") or ""))
    return [value.strip().strip('"') for name, _, value in pairs if name.strip().lower() == part]
