"""Requests that arrive together and all change one record: how long they take, and how many commits."""

import asyncio
import os
import resource
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import httpx
from apps import NETWORK, SELLER, InstantAsync, payment_for
from processes import STORES, UVICORN, new_store, require, running
from starlette.applications import Starlette
from starlette.responses import PlainTextResponse
from starlette.routing import Route

from x402_pricing import Pricing, free_tier, surge, tab
from x402_pricing.integrations.starlette import PricingMiddleware

CROWD = 600
ROUTES = {
    "GET /tab": tab("$0.0001", period="P1M", limit="$1"),
    "GET /trial": free_tier("$0.01", requests=3, period="1d", total=10**6),
    "GET /static": "$0.01",
    "GET /held": surge("$0.01", capacity="10000/s", max="$1"),
}
COMMITS = Path("commits")  # every worker adds a byte for each that it sends


def app() -> PricingMiddleware:
    pricing = Pricing(
        {"routes": ROUTES},
        pay_to=SELLER,
        network=NETWORK,
        facilitator=InstantAsync(),
        identify=lambda request: request.headers.get("x-buyer"),
    )
    store: Any = pricing._shop.store
    if store.is_remote:
        store.commit = _counted(store.commit)
    routes = [Route(key.split()[1], PlainTextResponse("ok"), methods=["GET"]) for key in ROUTES]
    return PricingMiddleware(Starlette(routes=routes), pricing)


def _counted(commit: Callable[[Sequence[Any]], Any]) -> Callable[[Sequence[Any]], Any]:
    file = os.open(COMMITS, os.O_WRONLY | os.O_APPEND)

    def counting(commits: Sequence[Any]) -> Any:
        os.write(file, b"." * len(commits))
        return commit(commits)

    return counting


async def at_once(ports: list[int], path: str, headers: list[str]) -> tuple[float, int]:
    """The seconds until the last answer, and how many were not 200. Each header is one request's."""
    streams = [
        await asyncio.open_connection("127.0.0.1", ports[place % len(ports)])
        for place in range(len(headers))
    ]
    began = time.perf_counter()
    for (_, writer), header in zip(streams, headers, strict=True):
        writer.write(f"GET {path} HTTP/1.1\r\nhost: shop\r\n{header}\r\n\r\n".encode())
    statuses = [(await reader.readline()).split()[1] for reader, _ in streams]
    seconds = time.perf_counter() - began
    for _, writer in streams:
        writer.close()
    return seconds, len(headers) - statuses.count(b"200")


def payments_for(ports: list[int], path: str) -> list[str]:
    """As headers, all from one wallet."""
    with httpx.Client(timeout=60, trust_env=False) as client:
        urls = [f"http://127.0.0.1:{ports[place % len(ports)]}{path}" for place in range(CROWD)]
        challenges = [client.get(url).headers["payment-required"] for url in urls]
    return [f"payment-signature: {payment_for(challenge)}" for challenge in challenges]


def measure(store_kind: str, workers: int) -> None:
    COMMITS.write_bytes(b"")
    with ExitStack() as stack:
        store = stack.enter_context(new_store(store_kind))
        server = f"{UVICORN} --factory crowds:app --backlog 4096"
        ports = [stack.enter_context(running(server, X402_STORE=store)) for _ in range(workers)]
        cells = []
        for path, headers in (
            ("/tab", ["x-buyer: acme"] * CROWD),
            ("/trial", [f"x-buyer: caller-{number}" for number in range(CROWD)]),
            ("/static", payments_for(ports, "/static")),
            ("/held", payments_for(ports, "/held")),
        ):
            before = COMMITS.stat().st_size
            seconds, failed = asyncio.run(at_once(ports, path, headers))
            commits = (COMMITS.stat().st_size - before) / CROWD
            cells += [f"{seconds:.1f}", f"{failed}", f"{commits:.1f}" if commits else ""]
    print(f"| {store_kind}, {workers} | {' | '.join(cells)} |", flush=True)


def run() -> None:
    require("redis-server")
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most_files, 10_000), most_files))
    names = ("One tab", "One free tier's total", "One new wallet", "One capacity")
    print(f"| Store, workers | {' | '.join(f'{name}: s | failed | commits' for name in names)} |")
    print("|---|" + "--:|" * 3 * len(names))
    for store_kind in STORES:
        for workers in (1, 4):
            measure(store_kind, workers)
