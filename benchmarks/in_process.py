"""Calling apps directly, with no server: microseconds for one request."""

import asyncio
import gc
import inspect
import io
import statistics
import time
from contextlib import ExitStack
from typing import Any

from apps import asgi_app, fastapi_app, flask_app, payment_for
from flask import request_finished, request_started, request_tearing_down

ROUNDS, BATCH = 41, 200
HEADERS = {"host": "shop.test", "user-agent": "bench", "accept": "*/*", "accept-encoding": "gzip"}
LOOP = asyncio.new_event_loop()
clock = time.perf_counter  # quick.py counts CPU time instead
Answer = tuple[int, dict[str, str]]


def scope_for(path: str, headers: dict[str, str], method: str = "GET") -> dict[str, Any]:
    path, _, query = path.partition("?")
    scope = {
        "type": "http",
        "asgi": {"version": "3.0", "spec_version": "2.4"},
        "http_version": "1.1",
        "method": method,
    }
    scope |= {
        "scheme": "http",
        "path": path,
        "raw_path": path.encode(),
        "query_string": query.encode(),
        "root_path": "",
    }
    scope |= {"client": ("127.0.0.1", 50000), "server": ("127.0.0.1", 80)}
    return scope | {
        "headers": [(name.encode(), value.encode()) for name, value in (HEADERS | headers).items()]
    }


async def call_asgi(
    app: Any, scopes: list[dict[str, Any]], body: bytes = b""
) -> tuple[float, list[Answer]]:
    starts = []

    async def receive() -> dict[str, Any]:
        return {"type": "http.request", "body": body}

    async def send(message: dict[str, Any]) -> None:
        if message["type"] == "http.response.start":
            starts.append(message)

    began = clock()
    for scope in scopes:
        await app(scope, receive, send)
    elapsed = clock() - began
    return elapsed, [
        (start["status"], {k.decode().lower(): v.decode() for k, v in start["headers"]})
        for start in starts
    ]


def call_wsgi(app: Any, path: str, requests: list[dict[str, str]]) -> tuple[float, list[Answer]]:
    base = {
        "REQUEST_METHOD": "GET",
        "PATH_INFO": path,
        "SCRIPT_NAME": "",
        "QUERY_STRING": "",
        "SERVER_PORT": "80",
    }
    base |= {
        "SERVER_NAME": "shop.test",
        "SERVER_PROTOCOL": "HTTP/1.1",
        "REMOTE_ADDR": "127.0.0.1",
        "wsgi.url_scheme": "http",
    }
    environs = [
        {**base, "wsgi.input": io.BytesIO()}
        | {"HTTP_" + k.upper().replace("-", "_"): v for k, v in (HEADERS | extra).items()}
        for extra in requests
    ]
    starts = []

    def start_response(status: str, headers: list[tuple[str, str]], exc_info: Any = None) -> Any:
        starts.append((status, headers))
        return len  # stands in for write()

    began = clock()
    for environ in environs:
        body = app(environ, start_response)
        b"".join(body)
        if hasattr(body, "close"):
            body.close()
    elapsed = clock() - began
    return elapsed, [
        (int(status[:3]), {k.lower(): v for k, v in headers}) for status, headers in starts
    ]


def call(
    app: Any, path: str, requests: list[dict[str, str]], status: int
) -> tuple[float, list[Answer]]:
    if inspect.iscoroutinefunction(app.__call__):
        elapsed, answers = LOOP.run_until_complete(
            call_asgi(app, [scope_for(path, extra) for extra in requests])
        )
    else:
        elapsed, answers = call_wsgi(app, path, requests)
    assert [answer[0] for answer in answers] == [status] * len(requests), (path, answers[0])
    return elapsed, answers


def one_batch(app: Any, path: str, paid: bool, bare: bool) -> float:
    requests: list[dict[str, str]] = [{}] * BATCH
    if paid and not bare:
        challenges = call(app, path, requests, 402)[1]
        requests = [
            {"payment-signature": payment_for(headers["payment-required"])}
            for _, headers in challenges
        ]
    with ExitStack() as stack:
        for signal in (request_started, request_finished, request_tearing_down) if bare else ():
            if signal.receivers:  # the decorator's, which a bare app would not have
                stack.enter_context(signal.muted())
        elapsed, answers = call(
            app, path, requests, 200 if bare or paid or path == "/free" else 402
        )
    assert bare or not paid or all("payment-response" in headers for _, headers in answers)
    return elapsed / BATCH * 1e6


def measure(apps: list[Any], path: str, paid: bool = False) -> list[float]:
    """The median batch of each app. They take turns, so that a busy moment falls on all alike. The first is bare."""
    gc.freeze()  # or a full collection of all that the imports made would land on one app's batch
    rounds = [
        [one_batch(app, path, paid, app is apps[0]) for app in apps] for _ in range(ROUNDS + 1)
    ]
    return [statistics.median(times) for times in zip(*rounds[1:], strict=True)]


def run() -> None:
    kinds = ("bare", "sdk", "ours")
    asgi, crowded = [asgi_app(kind) for kind in kinds], [asgi_app(kind, 1000) for kind in kinds]
    flask = [flask_app(kind) for kind in kinds]
    print("| In process, µs a request | Bare | SDK | Ours | Faster by |\n|---|--:|--:|--:|--:|")
    for name, apps, path, paid in (
        ("ASGI, free route, 10 priced ones", asgi, "/free", False),
        ("ASGI 402, static price", asgi, "/static", False),
        ("ASGI 402 with a quote, function", asgi, "/function", False),
        ("ASGI 402 with a quote, surge", asgi, "/surge", False),
        ("ASGI 402, last of 1,000 routes", crowded, "/static", False),
        ("ASGI paid, static price", asgi, "/static", True),
        ("ASGI paid, with a quote", asgi, "/function", True),
        ("WSGI 402, static price", flask, "/static", False),
        ("WSGI 402 with a quote, function", flask, "/function", False),
        ("WSGI 402 with a quote, surge", flask, "/surge", False),
        ("WSGI paid, static price", flask, "/static", True),
        ("WSGI paid, with a quote", flask, "/function", True),
    ):
        bare, sdk, ours = measure(apps, path, paid)
        print(
            f"| {name} | {bare:.0f} | {sdk:.0f} | {ours:.1f} | {sdk / ours:.3g}x |",
            flush=True,
        )

    print("\n| Priced in code, µs a request | Bare | Priced | Over bare |\n|---|--:|--:|--:|")
    for name, apps in (
        ("`@paywall`", [flask[0], flask_app("decorator")]),
        ("`Depends(priced(...))`", [fastapi_app("bare"), fastapi_app("dependency")]),
    ):
        for case, path, paid in (
            ("free route", "/free", False),
            ("static 402", "/static", False),
            ("quoted 402", "/function", False),
            ("paid", "/static", True),
        ):
            bare, ours = measure(apps, path, paid)
            print(f"| {name}, {case} | {bare:.0f} | {ours:.0f} | {ours - bare:+.0f} |", flush=True)
