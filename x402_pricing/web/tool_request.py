"""A call of an MCP tool, as the request that prices read: its name is the path, and its arguments the body."""

from collections.abc import Mapping
from urllib.parse import quote

from ..values.json_codec import encode_bytes
from .request import Request

TOOL = "TOOL"  # in place of a method
# They describe the JSON-RPC message and not the arguments, or carry a payment meant for HTTP.
_NOT_OF_THE_CALL = frozenset(
    {"content-length", "content-encoding", "transfer-encoding", "payment-signature", "x-payment"}
)


def tool_url(name: str) -> str:
    return f"mcp://tool/{quote(name, errors='replace')}"


class ToolRequest(Request):
    method = TOOL
    query_string = ""
    body_is_quoted = True

    def __init__(self, name: str, arguments: Mapping[str, object], carrier: Request | None) -> None:
        """`carrier` is the HTTP request that brought the call, if one did."""
        self.path = name
        self.raw_body = encode_bytes(arguments)
        self._carrier = carrier

    @property
    def own_url(self) -> str:
        return tool_url(self.path)

    def header_values(self, name: str) -> list[str]:
        if name == "content-type":
            return ["application/json"]
        if self._carrier is None or name in _NOT_OF_THE_CALL:
            return []
        return self._carrier.header_values(name)

    def header_names(self) -> set[str]:
        carried = self._carrier.header_names() if self._carrier else ()
        return {"content-type", *carried} - _NOT_OF_THE_CALL

    def peer(self) -> str:
        return self._carrier.peer() if self._carrier else ""

    def host(self) -> str:
        return self._carrier.host() if self._carrier else "localhost"
