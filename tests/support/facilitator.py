"""The sandbox over HTTP, with faults that a test can queue up."""

import json
import threading
import time
from collections import Counter, deque
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from x402.schemas import PaymentPayload, PaymentRequirements

from x402_pricing.testing import Sandbox

TRANSACTION = "0x" + "ab" * 32


def refusal(reason, transaction="", status=200):
    return status, {
        "success": False,
        "errorReason": reason,
        "transaction": transaction,
        "network": "eip155:84532",
    }


@dataclass
class DoAndSay:
    answer: tuple


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        request = json.loads(self.rfile.read(int(self.headers.get("content-length", 0))) or "{}")
        answer = self.server.answer(self.path[1:], request, self.headers)
        if answer is not None:
            body = answer[1] if isinstance(answer[1], bytes) else json.dumps(answer[1]).encode()
            self.send_response(answer[0])
            for name, value in self.server.answer_headers.get(self.path[1:], {}).items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(body)

    do_GET = do_POST

    def log_message(self, *_):
        pass


class FaultyFacilitator(ThreadingHTTPServer):
    """A fault is a (status, body) pair, "drop", "hang", "do and drop", a `DoAndSay`, or a function to call first.

    `behind` is a facilitator's request handler, to use in place of the sandbox.
    """

    request_queue_size = 512

    def __init__(self, behind=None):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.behind = behind
        self.url, self.sandbox = f"http://127.0.0.1:{self.server_port}", Sandbox()
        self.faults = {"verify": deque(), "settle": deque(), "supported": deque()}
        self.calls, self.transfers, self.down = Counter(), [], False
        self.answer_headers = {}  # by action
        self.channel_calls = []  # such as ("settle", "claim"), faulty ones too

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.socket.close()

    def handle_error(self, *_):
        pass  # clients that time out hang up on us

    def next_fault(self, action):
        return self.faults[action].popleft() if self.faults[action] else None

    def answer(self, action, request, headers):
        self.calls[action] += 1
        self.last_request = request
        if kind := request.get("paymentPayload", {}).get("payload", {}).get("type"):
            self.channel_calls.append((action, kind))
        self.last_headers, fault = headers, "drop" if self.down else self.next_fault(action)
        if callable(fault):
            fault = fault()
        if isinstance(fault, tuple):
            return fault
        if fault in ("drop", "hang"):
            time.sleep(3 if fault == "hang" else 0)
            return None
        result = self.carry_out(action, request)
        if action == "settle" and result["success"]:
            self.transfers.append(result)
        if isinstance(fault, DoAndSay):
            return fault.answer
        return None if fault == "do and drop" else (200, result)

    def carry_out(self, action, request):
        if self.behind:
            return self.behind(f"/{action}", request)
        if action == "supported":
            return self.sandbox.get_supported().model_dump(exclude_none=True)
        payload = PaymentPayload.model_validate(request["paymentPayload"])
        requirements = PaymentRequirements.model_validate(request["paymentRequirements"])
        return getattr(self.sandbox, action)(payload, requirements).model_dump(exclude_none=True)
