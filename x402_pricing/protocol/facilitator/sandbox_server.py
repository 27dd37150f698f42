"""A facilitator object served over HTTP on loopback."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, Protocol

from pydantic import BaseModel
from x402.schemas import PaymentPayload, PaymentRequirements

from ...documents.nesting import load_json


class Served(Protocol):
    def get_supported(self) -> BaseModel: ...

    def verify(self, payload: PaymentPayload, requirements: PaymentRequirements) -> BaseModel: ...

    def settle(self, payload: PaymentPayload, requirements: PaymentRequirements) -> BaseModel: ...


@contextmanager
def serve_on_loopback(facilitator: Served) -> Iterator[str]:
    """Gives the URL."""
    with _Server(("127.0.0.1", 0), _Handler) as server:
        server.facilitator = facilitator
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


class _Server(ThreadingHTTPServer):
    request_queue_size = 256
    facilitator: Served

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), ConnectionError):  # a caller may hang up
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    server: _Server

    def do_GET(self) -> None:
        self._answer(self.server.facilitator.get_supported() if self.path == "/supported" else None)

    def do_POST(self) -> None:
        action = {
            "/verify": self.server.facilitator.verify,
            "/settle": self.server.facilitator.settle,
        }.get(self.path)
        try:
            body = load_json(self.rfile.read(int(self.headers.get("content-length", 0))))
            payload = PaymentPayload.model_validate(body["paymentPayload"])
            requirements = PaymentRequirements.model_validate(body["paymentRequirements"])
        except (LookupError, TypeError, ValueError):
            self.send_error(400)
        else:
            self._answer(action(payload, requirements) if action else None)

    def _answer(self, result: BaseModel | None) -> None:
        if result is None:
            self.send_error(404)
            return
        self.send_response(200)
        self.send_header("content-type", "application/json")
        self.end_headers()
        self.wfile.write(result.model_dump_json(by_alias=True, exclude_none=True).encode())

    def log_message(self, format: str, *args: object) -> None:
        pass
