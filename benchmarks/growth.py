"""How memory and time grow, and how long starting takes."""

import json
import statistics
import subprocess
import sys
import time
from collections.abc import AsyncIterator, Callable
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any

from apps import SELLER, InstantAsync, payment_for
from in_process import LOOP, call_asgi, scope_for
from starlette.responses import PlainTextResponse, StreamingResponse
from x402.schemas import SupportedKind, SupportedResponse

from x402_pricing import Pricing, match, surge, tokens, when
from x402_pricing.integrations.starlette import PricingMiddleware


class WithUpto(InstantAsync):
    def get_supported(self) -> SupportedResponse:
        supported = super().get_supported()
        upto = {
            "scheme": "upto",
            "network": supported.kinds[0].network,
            "extra": {"facilitatorAddress": SELLER},
        }
        return SupportedResponse(kinds=[*supported.kinds, SupportedKind(x402_version=2, **upto)])


def shop(routes: dict[str, Any], app: Any = None, **settings: Any) -> tuple[Any, Pricing]:
    pricing = Pricing({"routes": routes}, pay_to=SELLER, facilitator=WithUpto(), **settings)
    return PricingMiddleware(app or PlainTextResponse("ok"), pricing), pricing


def send(
    app: Any, scopes: list[dict[str, Any]], status: int, body: bytes = b""
) -> tuple[float, dict[str, str]]:
    elapsed, answers = LOOP.run_until_complete(call_asgi(app, scopes, body))
    assert {answer[0] for answer in answers} == {status}, answers[0]
    return elapsed / len(scopes), answers[0][1]


def resident_mib() -> float:
    pages = Path("/proc/self/statm")
    if pages.exists():
        return int(pages.read_text().split()[1]) * 4096 / 2**20
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def override(number: int | str, pattern: str) -> dict[str, Any]:
    patch = {"input_cost_per_token": "0.000001", "output_cost_per_token": "0.000002"}
    scope = {"scope_kind": "global", "match_type": "wildcard", "request_types": ["chat_completion"]}
    return {"name": str(number), "pattern": pattern, "patch": patch, **scope}


def memory() -> None:
    routes = {"GET /item/:id": surge("$0.01", per_client=5), "POST /chat": tokens("openai")}
    app, _ = shop(routes, overrides=[override("any", "model-*")])
    readings = []
    for start in range(0, 1_000_000, 10):
        scopes = [scope_for(f"/item/{n}?q={n}", {}) for n in range(start, start + 9)]
        for n, scope in enumerate(scopes, start):
            scope["client"] = (f"127.{n >> 16}.{n >> 8 & 255}.{n & 255}", 1)
        send(
            app,
            [*scopes, scope_for("/chat", {}, "POST")],
            402,
            b'{"model": "model-%d", "messages": []}' % start,
        )
        if start + 10 in (100_000, 500_000, 1_000_000):
            readings.append(f"{resident_mib():.1f}")
    print(
        f"Resident MiB after 100,000, 500,000 and 1,000,000 ever-different 402s: {', '.join(readings)}"
    )

    async def gigabyte() -> AsyncIterator[bytes]:
        for number in range(16_384):
            if number % 256 == 0:
                peaks.append(resident_mib())
            yield bytes(65_536)

    peaks, (app, _) = [resident_mib()], shop({"GET /file": "$0.01"}, StreamingResponse(gigabyte()))
    payment = payment_for(send(app, [scope_for("/file", {})], 402)[1]["payment-required"])
    send(app, [scope_for("/file", {"payment-signature": payment})], 200)
    print(f"Growth in resident MiB during a paid 1 GiB download: {max(peaks) - peaks[0]:.1f}\n")


Timed = Callable[[], float]


def quoting(app: Any, body: object) -> Timed:
    raw = json.dumps(body).encode()
    return lambda: send(app, [scope_for("/x", {}, "POST") for _ in range(10)], 402, raw)[0]


def with_rules(count: int) -> Timed:
    rules = [when({"body.model": f"model-{number}-*"}, "$0.01") for number in range(count)]
    return quoting(shop({"POST /x": match(*rules, fallback="$0.02")})[0], {"model": "other"})


def with_overrides(count: int) -> Timed:
    app, _ = shop(
        {"POST /x": tokens("openai")}, overrides=[override(n, f"model-{n}-*") for n in range(count)]
    )
    return quoting(app, {"model": "model-7-large", "messages": []})


def with_messages(count: int) -> Timed:
    body = {"model": "gpt-4o", "messages": [{"role": "user", "content": "word " * 200}] * count}
    return quoting(shop({"POST /x": tokens("openai")})[0], body)


@cache
def with_ledger(count: int) -> tuple[Timed, Timed]:
    """Paying once more, and reading the first `count` rows."""
    app, pricing = shop({"GET /x": "$0.01"}, store=f"sqlite:///ledger-{count}.db")
    challenge = send(app, [scope_for("/x", {})], 402)[1]["payment-required"]

    def pay() -> float:
        return send(
            app,
            [scope_for("/x", {"payment-signature": payment_for(challenge)}) for _ in range(100)],
            200,
        )[0]

    def read() -> float:
        began = time.perf_counter()
        assert sum(1 for _ in islice(pricing.payments(), count)) == count
        return time.perf_counter() - began

    for _ in range(count // 100):
        pay()
    return pay, read


def start_up(*arguments: str) -> float:
    def once() -> float:
        began = time.perf_counter()
        subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
        return time.perf_counter() - began

    return statistics.median(once() for _ in range(7))


def run() -> None:
    memory()
    cases: list[tuple[str, Callable[[int], Timed], int, int]] = [
        ("A 402 after {} rules", with_rules, 20, 200),
        ("A 402 among {} overrides", with_overrides, 10, 10_000),
        ("A 402 for a chat of {} KB", with_messages, 250, 2500),
        ("A payment on a ledger of {} rows", lambda count: with_ledger(count)[0], 10_000, 100_000),
        ("Reading a ledger of {} rows", lambda count: with_ledger(count)[1], 10_000, 100_000),
    ]
    print("| Growth, µs | Smaller | Larger | Ratio |\n|---|--:|--:|--:|")
    for name, measure, small, large in cases:
        pair = measure(small), measure(large)
        rounds = [[timed() * 1e6 for timed in pair] for _ in range(15)]
        first, second = (statistics.median(times) for times in zip(*rounds, strict=True))
        print(
            f"| {name.format(f'{small:,} and {large:,}')} | {first:,.0f} | {second:,.0f} | {second / first:.1f} |"
        )
    imported = start_up("-c", "import x402_pricing")
    helped = start_up("-m", "x402_pricing.integrations.cli", "--help")
    print(
        f"\nWith Python's own start: `import x402_pricing` {imported:.2f} s, `x402-pricing --help` {helped:.2f} s"
    )
