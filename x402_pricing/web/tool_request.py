"""A call of an MCP tool, as the request that prices read: its name is the path, and its arguments the body."""

from collections.abc import Mapping
from urllib.parse import quote

from ..values.json_codec import encode_bytes
from .proxies import Proxies
from .request import Request

TOOL = "TOOL"  # in place of a method
FOR_TOOL = "x402_pricing.for_tool"  # in the scope of a request that a tool makes to its own route
# They describe the JSON-RPC message and not the arguments, or carry a payment meant for HTTP.
_NOT_OF_THE_CALL = frozenset(
    {"content-length", "content-encoding", "transfer-encoding", "payment-signature", "x-payment"}
)


class ToolRequest(Request):
    method = TOOL
    query_string = ""
    body_is_quoted = True
    address: str | None = None  # its server's, if the tool is to be listed there

    def __init__(
        self,
        name: str,
        arguments: Mapping[str, object],
        http: Request | None,
        server: object = None,
    ) -> None:
        """`http` is the request that brought the call, if one did. `server` is given where servers mount each other."""
        self.path = name
        self.raw_body = encode_bytes(arguments)
        self.carrier = {}
        self._arguments, self.http, self._server = arguments, http, server

    def is_same_as(self, inner: Request) -> bool:
        """It may be on its way through a second middleware, or into a mounted server."""
        if not isinstance(inner, ToolRequest):
            return False
        is_mounted = inner._server is not self._server and self.path.endswith(f"_{inner.path}")
        return (is_mounted or self.path == inner.path) and self._arguments == inner._arguments

    @property
    def own_url(self) -> str:
        return self.address or f"mcp://tool/{quote(self.path, errors='replace')}"

    def server_url(self, proxies: Proxies) -> str | None:
        """Where others can connect. The old SSE transport posts its calls to another path."""
        if self.http is None or "session_id=" in self.http.query_string:
            return None
        return proxies.url(self.http).partition("?")[0]  # a query may hold this caller's secret

    def header_values(self, name: str) -> list[str]:
        if name == "content-type":
            return ["application/json"]
        if self.http is None or name in _NOT_OF_THE_CALL:
            return []
        return self.http.header_values(name)

    def header_names(self) -> set[str]:
        carried = self.http.header_names() if self.http else ()
        return {"content-type", *carried} - _NOT_OF_THE_CALL

    def peer(self) -> str:
        return self.http.peer() if self.http else ""

    def host(self) -> str:
        return self.http.host() if self.http else "localhost"
