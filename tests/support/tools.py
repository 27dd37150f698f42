"""Calling MCP tools, also from the tests that speak HTTP."""

import base64
import json
from types import SimpleNamespace

import httpx

TOOL_SERVERS = ("mcp", "fastmcp")
PAYMENT, RECEIPT = "x402/payment", "x402/payment-response"
STATUS = "tests/status"


def tool_name(path):
    return path.strip("/").replace("/", "_")


def tools_for(routes):
    return {tool_name(key.split()[1]): given for key, given in routes.items()}


class AsToolCalls(httpx.HTTPTransport):
    """Sends a request as a call of the tool that its path names, and gives the result as a response.

    It only moves things between headers and `_meta`. What the server leaves out stays out.
    """

    def handle_request(self, request):
        if request.url.path.startswith("/pricing/"):
            return super().handle_request(request)
        headers = dict(request.headers)
        meta = {}
        if "payment-signature" in headers:
            meta[PAYMENT] = json.loads(base64.b64decode(headers.pop("payment-signature")))
        if "payment-pass" in headers:
            meta["x402-pricing/pass"] = headers.pop("payment-pass").split(",")
        params = {
            "name": tool_name(request.url.path),
            "arguments": json.loads(request.read() or b"{}") | dict(request.url.params),
            "_meta": meta,
        }
        headers.pop("content-length", None)
        headers |= {
            "accept": "application/json, text/event-stream",
            "content-type": "application/json",
        }
        call = httpx.Request(
            "POST",
            request.url.copy_with(raw_path=b"/mcp"),
            headers=headers,
            json={"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": params},
            extensions=request.extensions,
        )
        return _as_response(json.loads(super().handle_request(call).read())["result"])


def _as_response(result):
    meta, text = result.get("_meta", {}), result["content"][0]["text"]
    free = meta.get("x402-pricing/free-tier", {})
    headers = {
        "payment-response": meta.get(RECEIPT) and _encoded(json.dumps(meta[RECEIPT])),
        "payment-id": meta.get("x402-pricing/payment-id"),
        "payment-pass": meta.get("x402-pricing/pass"),
        "payment-free-remaining": free.get("remaining"),
        "payment-free-reset": free.get("reset"),
    }
    status = meta.get(STATUS)
    if status is None:  # it is ours, or the tool raised
        assert result["isError"]
        document = json.loads(text) if text.startswith("{") else {"status": 500}
        status = document.get("status", 402)
        headers["retry-after"] = document.get("retryAfter")
        headers["payment-required"] = _encoded(text) if "accepts" in document else None
    given = {name: str(value) for name, value in headers.items() if value is not None}
    return httpx.Response(status, headers=given, text=text)


def _encoded(text):
    return base64.b64encode(text.encode()).decode()


class ForTheSdk:
    """The SDK's MCP client is written for mcp 1, whose results have camel case and whose timeouts are not seconds."""

    def __init__(self, client):
        self._client = client

    async def call_tool(self, name, arguments, read_timeout_seconds, meta=None):
        seconds = read_timeout_seconds.total_seconds()
        result = await self._client.call_tool(name, arguments, seconds, meta=meta)
        return SimpleNamespace(
            content=result.content,
            meta=result.meta,
            isError=result.is_error,
            structuredContent=result.structured_content,
        )


def document(result):
    """What stands in place of a tool's result."""
    assert result.is_error, result
    return json.loads(result.content[0].text)
