"""Serving an app from a background thread, for the demo and the simulator."""

import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import uvicorn
from starlette.types import ASGIApp

from x402_pricing.errors import ConfigError

# Every setting that the environment could supply is given, so that play never touches a real shop.
PLAY_SETTINGS: dict[str, Any] = {
    "pay_to": "0x" + "11" * 20,
    "network": "base-sepolia",
    "store": "memory://",
    "secret": [],
}


@contextmanager
def serving(app: ASGIApp, port: int = 0) -> Iterator[str]:
    """Gives the URL."""
    try:
        listener = socket.create_server(("127.0.0.1", port), backlog=512)
    except OSError as error:
        raise ConfigError(
            f"cannot listen on port {port} ({error.strerror}); choose another with --port"
        ) from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    config = uvicorn.Config(
        app, log_config=None, access_log=False, proxy_headers=False, timeout_graceful_shutdown=2
    )
    server = uvicorn.Server(config)
    thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
    thread.start()
    try:
        while not server.started:
            if not thread.is_alive():
                raise ConfigError("the server did not start")
            time.sleep(0.005)
        yield f"http://127.0.0.1:{listener.getsockname()[1]}"
    finally:
        server.should_exit = True
        thread.join(10)
        listener.close()


def wait_for_interrupt() -> None:
    with suppress(KeyboardInterrupt):
        while True:
            time.sleep(1)
