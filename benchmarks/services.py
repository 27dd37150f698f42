"""A facilitator and a model provider over HTTP, as one ASGI app. They only wait, and so take little CPU.

Under /instant the facilitator answers at once; under /slow it takes as long as a hosted one.
"""

import asyncio
import json
import os
from typing import Any

NETWORK = "eip155:84532"
VERIFY_SECONDS, SETTLE_SECONDS = 0.1, 1.0
CHUNKS, CHUNK_SECONDS = 20, 0.1

_UPTO = {"scheme": "upto", "extra": {"facilitatorAddress": "0x" + "5a" * 20}}
_KINDS = [{"x402Version": 2, "network": NETWORK, **kind} for kind in ({"scheme": "exact"}, _UPTO)]
_ANSWERS = {
    "supported": (0, {"kinds": _KINDS}),
    "verify": (VERIFY_SECONDS, {"isValid": True}),
    "settle": (SETTLE_SECONDS, {"success": True, "network": NETWORK}),
}
_WORD = {"model": "gpt-4o", "choices": [{"index": 0, "delta": {"content": "word "}}]}
_USAGE = {"model": "gpt-4o", "choices": [], "usage": {"prompt_tokens": 9, "completion_tokens": 20}}


async def app(scope: dict[str, Any], receive: Any, send: Any) -> None:
    if scope["type"] != "http":
        return
    while (await receive()).get("more_body"):
        pass
    speed, _, action = scope["path"][1:].partition("/")
    if action == "chat/completions":
        await _stream(send)
        return
    seconds, answer = _ANSWERS[action]
    if speed == "slow":
        await asyncio.sleep(seconds)
    if action == "settle":
        answer = answer | {"transaction": f"0x{os.urandom(32).hex()}"}
    body = json.dumps(answer).encode()
    headers = [(b"content-type", b"application/json"), (b"content-length", b"%d" % len(body))]
    await send({"type": "http.response.start", "status": 200, "headers": headers})
    await send({"type": "http.response.body", "body": body})


async def _stream(send: Any) -> None:
    headers = [(b"content-type", b"text/event-stream")]
    await send({"type": "http.response.start", "status": 200, "headers": headers})
    word = f"data: {json.dumps(_WORD)}\n\n".encode()
    for _ in range(CHUNKS):
        await send({"type": "http.response.body", "body": word, "more_body": True})
        await asyncio.sleep(CHUNK_SECONDS)
    ending = f"data: {json.dumps(_USAGE)}\n\ndata: [DONE]\n\n".encode()
    await send({"type": "http.response.body", "body": ending})
