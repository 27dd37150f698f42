"""wrk against one uvicorn worker that sells over channels: vouchers a second."""

import base64
import json
import os
import re
import statistics
import subprocess
from pathlib import Path
from typing import Any

import httpx
from coincurve import PrivateKey
from eth_account import Account
from processes import UVICORN, require, running
from starlette.applications import Starlette
from starlette.responses import PlainTextResponse
from starlette.routing import Route
from x402 import x402ResourceServer
from x402.http import FacilitatorConfig, HTTPFacilitatorClient, PaymentOption, RouteConfig
from x402.http.middleware.fastapi import PaymentMiddlewareASGI
from x402.mechanisms.evm.batch_settlement.server import BatchSettlementEvmScheme

from tests.support.chain.channels import SignedChannel
from x402_pricing.integrations.starlette import PricingMiddleware
from x402_pricing.protocol.channels.signatures import voucher_digest
from x402_pricing.testing import Sandbox

NETWORK, SELLER = "eip155:84532", "0x" + "11" * 20
PRICE, UNITS = "$0.001", 1000
ROUNDS, SECONDS, VOUCHERS_A_SECOND = 7, 3, 5000
# A thread for each channel, which sends its next voucher once the last is answered.
SCRIPT = """
local threads, requests, answered = {}, {}, 0
function setup(thread) table.insert(threads, thread) thread:set("number", #threads) end
function init()
    wrong = 0
    for line in io.lines("channel_" .. number) do
        table.insert(requests, wrk.format(nil, nil, {["payment-signature"] = line}))
    end
end
function request() return requests[answered + 1] end
function response(status) answered = answered + 1 if status ~= 200 then wrong = wrong + 1 end end
function done()
    local total = 0
    for _, thread in ipairs(threads) do total = total + thread:get("wrong") end
    io.write("wrong statuses: " .. total .. "\\n")
end
"""


async def _ok(request: Any) -> PlainTextResponse:
    return PlainTextResponse("ok")


def app() -> Any:
    """Each seller with its defaults: the SDK's storage is memory, and ours is SQLite."""
    served, facilitator = Starlette(routes=[Route("/x", _ok)]), os.environ["BENCH_FACILITATOR"]
    if os.environ["BENCH_KIND"] == "ours":
        settings = {"pay_to": SELLER, "facilitator": facilitator, "channels": True}
        served.add_middleware(PricingMiddleware, routes={"GET /x": PRICE}, **settings)
        return served
    server = x402ResourceServer(HTTPFacilitatorClient(FacilitatorConfig(facilitator)))
    server.register(NETWORK, BatchSettlementEvmScheme(SELLER))
    routes = {"GET /x": RouteConfig(PaymentOption("batch-settlement", SELLER, PRICE, NETWORK))}
    served.add_middleware(PaymentMiddlewareASGI, routes=routes, server=server)
    return served


def open_channel(http: httpx.Client, count: int) -> list[str]:
    """Makes a deposit, and gives the headers of the next so many purchases."""
    required = json.loads(base64.b64decode(http.get("/x").headers["payment-required"]))
    account, offer = Account.create(), required["accepts"][0]
    channel, key = SignedChannel(account, offer), PrivateKey(account.key)

    def header(payload: dict[str, Any]) -> str:
        payment = {"x402Version": 2, "payload": payload, "accepted": offer}
        payment["resource"] = required["resource"]
        return base64.b64encode(json.dumps(payment, separators=(",", ":")).encode()).decode()

    def voucher(total: int) -> str:
        raw = key.sign_recoverable(voucher_digest(channel.id, total, NETWORK), hasher=None)
        signature = f"0x{raw[:64].hex()}{raw[64] + 27:x}"
        signed = {"channelId": channel.id, "maxClaimableAmount": str(total), "signature": signature}
        return header({"type": "voucher", "channelConfig": channel.config, "voucher": signed})

    deposit = header(channel.deposit((count + 1) * UNITS, UNITS))
    http.get("/x", headers={"payment-signature": deposit}).raise_for_status()
    return [voucher(number * UNITS) for number in range(2, count + 2)]


def load(port: int, channels: int) -> float:
    url = f"http://127.0.0.1:{port}"
    with httpx.Client(base_url=url, timeout=60, trust_env=False) as http:
        for number in range(1, channels + 1):
            headers = open_channel(http, SECONDS * VOUCHERS_A_SECOND // channels)
            Path(f"channel_{number}").write_text("\n".join(headers))
    options = [f"-t{channels}", f"-c{channels}", f"-d{SECONDS}s", "-s", "vouchers.lua"]
    report = subprocess.check_output(["wrk", *options, f"{url}/x"], text=True)
    assert "wrong statuses: 0\n" in report, report
    return float(re.findall(r"Requests/sec:\s+([\d.]+)", report)[0])


def run() -> None:
    require("wrk")
    Path("vouchers.lua").write_text(SCRIPT)
    print("| Vouchers a second | SDK, in memory | Ours, on SQLite | Faster by |\n|---|--:|--:|--:|")
    command = f"{UVICORN} --factory vouchers:app"
    with (
        Sandbox("$100").serve() as facilitator,
        running(command, BENCH_KIND="sdk", BENCH_FACILITATOR=facilitator) as sdks,
        running(command, BENCH_KIND="ours", BENCH_FACILITATOR=facilitator) as ours,
    ):
        for channels, name in ((1, "One channel"), (16, "16 channels at once")):
            rounds = [[load(port, channels) for port in (sdks, ours)] for _ in range(ROUNDS)]
            sdk, own = (statistics.median(rates) for rates in zip(*rounds, strict=True))
            print(f"| {name} | {sdk:,.0f} | {own:,.0f} | {own / sdk:.2g}x |", flush=True)
