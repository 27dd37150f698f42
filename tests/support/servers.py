"""Real servers on loopback, and waiting for them."""

import itertools
import logging
import os
import socket
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace

import httpx
import redis
from werkzeug.serving import make_server

from x402_pricing.integrations.cli.loopback import serving

ROOT = Path(__file__).parents[2]
STORES = ("sqlite", "redis", "postgres")
ASGI_SERVERS, WSGI_SERVERS = ("uvicorn", "granian_asgi"), ("werkzeug", "granian_wsgi")
CLI = [sys.executable, "-m", "x402_pricing.integrations.cli"]
# Each test process has its own. They are below those that the system hands out, which any socket
# could take before a server has bound it.
_FIRST_PORT = 20_000 + 1000 * int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:])
_PORTS = itertools.cycle(range(_FIRST_PORT, _FIRST_PORT + 1000))
logging.getLogger("werkzeug").setLevel(logging.ERROR)


def eventually(condition, seconds=20):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.02)
    return result


def at_once(count, action):
    barrier = threading.Barrier(count)

    def run(number):
        barrier.wait()
        return action(number)

    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(run, range(count)))


def client_for_threads(url, timeout, transport=None):
    """No connection is ever idle: httpx's pool can close an idle one just as another thread sends on it."""
    return httpx.Client(
        base_url=url,
        timeout=timeout,
        verify=False,
        headers={"connection": "close"},
        transport=transport,
    )


def free_port():
    for port in itertools.islice(_PORTS, 1000):
        with suppress(OSError), socket.socket() as probe:
            probe.bind(("127.0.0.1", port))
            return port
    raise OSError("no port is free")


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def process_on(port, command, **options):
    with subprocess.Popen([str(part) for part in command], **options) as process:
        try:
            eventually(lambda: process.poll() is not None or is_listening(port), 90)
            assert process.poll() is None, f"{command} exited"
            yield process
        finally:
            process.terminate()


@contextmanager
def redis_server(port=None, *options):
    port = port or free_port()
    with tempfile.TemporaryDirectory() as folder:
        command = [
            "redis-server",
            "--port",
            port,
            "--bind",
            "127.0.0.1",
            "--save",
            "",
            "--dir",
            folder,
            *options,
        ]
        with (
            process_on(port, command, stdout=subprocess.DEVNULL) as process,
            redis.Redis("127.0.0.1", port) as client,
        ):
            yield SimpleNamespace(
                url=f"redis://127.0.0.1:{port}/0", port=port, process=process, client=client
            )


@contextmanager
def serving_wsgi(app):
    server = make_server("127.0.0.1", 0, app, threaded=True)
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    try:
        yield f"http://127.0.0.1:{server.server_port}"
    finally:
        server.shutdown()
        server.server_close()


@contextmanager
def serving_on_granian(app, interface):
    """One of its workers, in a thread. Its own `serve` would start a process, out of a test's sight."""
    from granian.constants import RuntimeModes
    from granian.server.mt import MTServer

    port, threads = free_port(), 32 if interface == "wsgi" else 1
    server = MTServer(
        "the:app",
        port=port,
        interface=interface,
        loop="asyncio",
        runtime_mode=RuntimeModes.st,
        blocking_threads=threads,
        log_enabled=False,
    )
    server._init_shared_socket()
    run_asgi = server._spawn_asgi_asyncio_lifespan_worker
    run = server._spawn_wsgi_worker if interface == "wsgi" else run_asgi
    worker = server._spawn_worker(0, run, app)
    worker.inner.daemon = True
    worker.inner.start()
    try:
        eventually(lambda: is_listening(port))
        yield f"http://127.0.0.1:{port}"
    finally:
        worker.terminate()
        worker.inner.join(5)


def serving_on(server, app):
    """`server` is one of `ASGI_SERVERS` or `WSGI_SERVERS`."""
    if server.startswith("granian"):
        return serving_on_granian(app, server.removeprefix("granian_"))
    return serving(app) if server == "uvicorn" else serving_wsgi(app)


def raw_status(url, target, method="GET", headers=()):
    """The status for a request line exactly as written, which no HTTP client would leave alone."""
    host, port = url.removeprefix("http://").split(":")
    lines = [
        f"{method} {target} HTTP/1.1",
        f"Host: {host}:{port}",
        "Connection: close",
        *headers,
        "",
        "",
    ]
    with socket.create_connection((host, int(port)), 10) as connection:
        connection.sendall("\r\n".join(lines).encode("latin-1"))
        return int(connection.makefile("rb").readline().split()[1])
