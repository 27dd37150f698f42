"""Many buyers at once against one worker, whose facilitator is a server: payments a second."""

import http.client
import json
import re
import resource
import statistics
import subprocess
import time
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import httpx
from apps import CHAT, CHAT_BODY, payment_for
from processes import GUNICORN, STORES, UVICORN, new_store, require, running
from services import CHUNK_SECONDS, CHUNKS, SETTLE_SECONDS, VERIFY_SECONDS

WARM_UP, SECONDS = 3, 11
# The SDK answers none of 1,000 buyers in that time. It is timed until it has sold to each of them once.
LONGEST_BACKLOG = 280
CASES = (("instant", 16), ("slow", 200), ("slow", 1000))
STREAMS = 500
_MOST_A_SECOND = 3500
# Sends each payment once. It counts the 200s after the warm-up, and all other statuses.
SCRIPT = """
local ffi = require("ffi")
ffi.cdef("typedef struct { long s, ns; } moment; int clock_gettime(int, moment *);")
local moment, threads, requests, sent = ffi.new("moment"), {}, {}, 0
local function now() ffi.C.clock_gettime(0, moment) return tonumber(moment.s) + tonumber(moment.ns) / 1e9 end
function setup(thread) table.insert(threads, thread) end
function init(args)
    sold, wrong, warm_up, enough = 0, 0, tonumber(args[1]), tonumber(args[2])
    for line in io.lines("payments.txt") do
        local headers = {["payment-signature"] = line, ["content-type"] = "application/json"}
        table.insert(requests, wrk.format(args[3] and "POST", nil, headers, args[3]))
    end
end
function request()
    began, sent = began or now(), sent + 1
    -- With no request to send, a connection only waits. wrk itself asks for one at its start.
    if enough > 0 and sent > enough + 1 then return "GET " end
    return requests[sent] or wrk.format()
end
function response(status)
    if status ~= 200 then wrong = wrong + 1 elseif now() > began + warm_up then sold = sold + 1 end
    if enough > 0 and sold + wrong == enough then
        io.write("result: " .. sold / (now() - began) .. " " .. wrong .. "\\n")
        os.exit(0)
    end
end
function done(summary)
    local lost = summary.errors.connect + summary.errors.read + summary.errors.write
    local seconds = summary.duration / 1e6 - threads[1]:get("warm_up")
    io.write("result: " .. threads[1]:get("sold") / seconds .. " " .. threads[1]:get("wrong") + lost .. "\\n")
end
"""


class Result(NamedTuple):
    per_second: float
    failed: int
    free_route_ms: float

    def __str__(self) -> str:
        return f"{self.per_second:,.0f} | {self.failed:,} | {self.free_route_ms:,.1f}"


def sell(
    port: int, path: str, buyers: int, free_path: str, body: str | None = None, once: bool = False
) -> Result:
    """With `once`, each buyer pays one time, and the rate is that from the first request to the last answer."""
    warm_up, seconds = (0, LONGEST_BACKLOG) if once else (WARM_UP, SECONDS)
    url = f"http://127.0.0.1:{port}{path}"
    method, headers = "POST" if body else "GET", {"content-type": "application/json"}
    asked = httpx.request(method, url, content=body, headers=headers, timeout=60, trust_env=False)
    count = (_MOST_A_SECOND if buyers < 100 else buyers) * (WARM_UP + SECONDS + 1)
    challenge = asked.headers["payment-required"]
    with Path("payments.txt").open("w") as payments:
        payments.writelines(
            f"{payment_for(challenge, number % buyers)}\n" for number in range(count)
        )

    free = http.client.HTTPConnection("127.0.0.1", port, timeout=120)
    command = ["wrk", "-t1", f"-c{buyers}", f"-d{warm_up + seconds}s", "--timeout", "300s"]
    command += ["-s", "buy.lua", url, "--", str(warm_up), str(buyers if once else 0)]
    command += [body] if body else []
    waits = []
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as wrk:
        time.sleep(WARM_UP)
        while wrk.poll() is None:
            began = time.perf_counter()
            free.request("GET", free_path)
            free.getresponse().read()
            waits.append(time.perf_counter() - began)
            time.sleep(0.05)
        report = wrk.communicate()[0]
    [(rate, failed)] = re.findall(r"result: (\S+) (\d+)", report)
    return Result(float(rate), int(failed), 1000 * statistics.median(waits))


def measure(server: str, kind: str, speed: str, buyers: int, store_kind: str = "SQLite") -> Result:
    """All of its processes are new, so that no backlog is left from the last."""
    with ExitStack() as stack:
        services = stack.enter_context(running(f"{UVICORN} services:app --backlog 4096"))
        store = stack.enter_context(new_store(store_kind))
        variables = {
            "BENCH_KIND": kind,
            "BENCH_SERVICES": f"http://127.0.0.1:{services}/{speed}",
            "X402_STORE": store,
        }
        port = stack.enter_context(running(server, **variables))
        if kind == "gateway":
            return sell(port, CHAT, buyers, "/health", json.dumps(CHAT_BODY))
        return sell(port, "/static", buyers, "/free", once=kind == "sdk" and buyers >= 1000)


def compare(name: str, speed: str, buyers: int, sdk: Result, ours: Result) -> None:
    case = f"{name}, {'no delay' if speed == 'instant' else 'delays'}, {buyers:,} buyers"
    print(f"| {case} | {sdk} | {ours} | {ours.per_second / sdk.per_second:.1f}x |", flush=True)


def run() -> None:
    require("wrk", "redis-server")
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most_files, 10_000), most_files))
    Path("buy.lua").write_text(SCRIPT)
    print(
        "| One worker | SDK: a second | failed | free, ms | Ours: a second | failed | free, ms | Faster by |"
    )
    print("|---|--:|--:|--:|--:|--:|--:|--:|")
    uvicorn, by_sdk = f"{UVICORN} --factory apps:for_uvicorn", {}
    for case in CASES:
        by_sdk[case] = measure(uvicorn, "sdk", *case)
        compare("uvicorn", *case, by_sdk[case], measure(uvicorn, "ours", *case))
    for store in STORES[1:]:
        for case in CASES:
            compare(
                f"uvicorn, {store}", *case, by_sdk[case], measure(uvicorn, "ours", *case, store)
            )
    for speed, buyers in CASES:
        gunicorn = (
            f"{GUNICORN} apps:for_gunicorn() --threads {buyers + 8} --worker-connections 2000"
        )
        results = [measure(gunicorn, kind, speed, buyers) for kind in ("sdk", "ours")]
        compare("gunicorn", speed, buyers, *results)

    streams = measure(f"{UVICORN} --factory apps:for_gateway", "gateway", "slow", STREAMS)
    most = STREAMS / (VERIFY_SECONDS + CHUNKS * CHUNK_SECONDS + SETTLE_SECONDS)
    print(
        "\n| The gateway | The delays allow | A second | Failed | Free, ms |\n|---|--:|--:|--:|--:|"
    )
    print(f"| {STREAMS} metered streams at once | {most:.0f} | {streams} |")
