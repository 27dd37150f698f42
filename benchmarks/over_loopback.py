"""wrk against one worker of uvicorn and of gunicorn: requests a second."""

import re
import statistics
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import httpx
from apps import payment_for
from processes import GUNICORN, UVICORN, require, running

ROUNDS, SECONDS, CONNECTIONS, PAYMENTS = 7, 1, 16, 15_000
SERVERS = {
    "uvicorn": f"{UVICORN} --factory apps:for_uvicorn",
    "gunicorn": f"{GUNICORN} apps:for_gunicorn()",
}
# Counts wrong statuses and, given a file of payments, sends each of them once.
SCRIPT = """
local threads, requests, sent = {}, {}, 0
function setup(thread) table.insert(threads, thread) end
function init(args)
    expected, wrong = tonumber(args[1]), 0
    for line in io.lines(args[2]) do table.insert(requests, wrk.format(nil, nil, {["payment-signature"] = line})) end
    plain = wrk.format()
end
function request() sent = sent + 1 return requests[sent] or plain end
function response(status) if status ~= expected then wrong = wrong + 1 end end
function done() io.write("wrong statuses: " .. threads[1]:get("wrong") .. "\\n") end
"""


@contextmanager
def serving(server: str, kind: str) -> Iterator[str]:
    with running(SERVERS[server], BENCH_KIND=kind) as port:
        httpx.get(f"http://127.0.0.1:{port}/free", timeout=60, trust_env=False)
        yield f"http://127.0.0.1:{port}"


def load(url: str, paid: bool, status: int) -> float:
    challenge = httpx.get(url, trust_env=False).headers["payment-required"] if paid else ""
    Path("payments.txt").write_text(
        "".join(f"{payment_for(challenge)}\n" for _ in range(PAYMENTS if paid else 0))
    )
    command = [
        "wrk",
        "-t1",
        f"-c{CONNECTIONS}",
        f"-d{SECONDS}s",
        "-s",
        "check.lua",
        url,
        "--",
        str(status),
        "payments.txt",
    ]
    report = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "wrong statuses: 0\n" in report, report
    return float(re.findall(r"Requests/sec:\s+([\d.]+)", report)[0])


def run() -> None:
    require("wrk")
    Path("check.lua").write_text(SCRIPT)
    print(
        "| Over loopback, requests a second | Bare | SDK | Ours | Faster by |\n|---|--:|--:|--:|--:|"
    )
    for server in SERVERS:
        with ExitStack() as stack:
            urls = [stack.enter_context(serving(server, kind)) for kind in ("bare", "sdk", "ours")]
            for name, path, paid, status in (
                ("free route", "/free", False, 200),
                ("static 402", "/static", False, 402),
                ("quoted 402", "/function", False, 402),
                ("paid", "/static", True, 200),
            ):
                rounds = [
                    [
                        load(urls[0] + path, False, 200),
                        *(load(url + path, paid, status) for url in urls[1:]),
                    ]
                    for _ in range(ROUNDS)
                ]
                bare, sdk, ours = (statistics.median(rates) for rates in zip(*rounds, strict=True))
                print(
                    f"| {server}, {name} | {bare:,.0f} | {sdk:,.0f} | {ours:,.0f} | {ours / sdk:.3g}x |",
                    flush=True,
                )
