"""Other people's MCP clients, and the commands, against a server in a process of its own."""

import asyncio
import json
import os
import subprocess
import sys
import threading
import time
from decimal import Decimal
from pathlib import Path

import pytest
from mcp import Client, StdioServerParameters
from mcp.types import CallToolResult
from x402 import x402Client
from x402.mcp.client import x402MCPSession
from x402.mechanisms.evm.exact import ExactEvmClientScheme

from x402_pricing.testing import Buyer

from ...support.clients import node, output_of
from ...support.commands import cli
from ...support.servers import CLI, eventually, free_port, process_on
from ...support.shops import SELLER
from ...support.tools import RECEIPT, ForTheSdk

FUNDS = 1_000_000
SERVER = """
import sys
from {module} import {server}
from x402_pricing import per_unit, surge
from x402_pricing.integrations.{kind} import PricingMiddleware

rising = surge(per_unit("$0.01", "body.pages"), alpha=1, tiers=[(0, 1), (100, 101)], per_client=50)
server = {server}("shop", middleware=[PricingMiddleware(tools={{"render": rising, "serch": "$0.002"}})])

@server.tool()
def render(pages: int) -> dict[str, int]:
    return {{"pages": pages}}

@server.tool()
def search(): ...

if __name__ == "__main__":
    server.run("streamable-http", host="127.0.0.1", port=int(sys.argv[1])) if sys.argv[1:] else server.run()
"""
CLASSES = {"mcp": ("mcp.server.mcpserver", "MCPServer"), "fastmcp": ("fastmcp", "FastMCP")}
STDIO = [sys.executable, "shop.py"]


@pytest.fixture
def script(kind, monkeypatch):
    module, server = CLASSES[kind]
    Path("shop.py").write_text(SERVER.format(module=module, server=server, kind=kind))
    monkeypatch.setenv("X402_PAY_TO", SELLER)
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")


@pytest.fixture(params=["stdio", "http"])
def target(request, script, chain, stack, monkeypatch):
    """A command, or a URL."""
    monkeypatch.setenv("X402_FACILITATOR_URL", chain.facilitator_url)
    if request.param == "stdio":
        return STDIO
    port = free_port()
    stack.enter_context(process_on(port, [*STDIO, port]))
    return [f"http://127.0.0.1:{port}/mcp"]


def connect(target):
    if target != STDIO:
        return Client(target[0])
    return Client(StdioServerParameters(command=STDIO[0], args=STDIO[1:], env=dict(os.environ)))


def states():
    return [entry["state"] for entry in json.loads(cli("payments", "--format", "json").out)]


def test_the_sdks_client_buys_on_the_evm(target, chain):
    account = chain.new_buyer(FUNDS)
    payer = x402Client().register("eip155:84532", ExactEvmClientScheme(account))

    async def buy():
        async with connect(target) as client:
            return await x402MCPSession(ForTheSdk(client), payer).call_tool("render", {"pages": 3})

    bought = asyncio.run(buy())
    assert (bought.raw_result.structuredContent, bought.payment_response.success) == (
        {"pages": 3},
        True,
    )
    assert (chain.balance(account.address), states()) == (FUNDS - 30_000, ["settled"])


def test_the_typescript_client_buys_on_the_evm(target, chain):
    account = chain.new_buyer(FUNDS)
    printed = output_of([*node("pay_tool.mjs"), *target], account)
    result = printed["result"]
    assert (result["structuredContent"], result["_meta"][RECEIPT]["success"]) == (
        {"pages": 3},
        True,
    )
    assert (chain.balance(account.address), printed["errors"]) == (FUNDS - 30_000, [])


def test_stdio_has_only_messages_and_its_end_waits_for_a_settlement(
    script, facilitator, monkeypatch
):
    monkeypatch.setenv("X402_FACILITATOR_URL", facilitator.url)
    buyer, closed = Buyer(facilitator.sandbox), threading.Event()
    facilitator.faults["settle"].append(lambda: closed.wait(20) and time.sleep(0.5))
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(STDIO, text=True, **pipes) as server:

        def send(method, **fields):
            print(
                json.dumps({"jsonrpc": "2.0", "method": method, **fields}),
                file=server.stdin,
                flush=True,
            )

        hello = {
            "protocolVersion": "2025-11-25",
            "capabilities": {},
            "clientInfo": {"name": "a", "version": "1"},
        }
        send("initialize", id=1, params=hello)
        assert json.loads(server.stdout.readline())["id"] == 1
        send("notifications/initialized")
        call = {"name": "render", "arguments": {"pages": 1}}
        send("tools/call", id=2, params=call)
        challenge = CallToolResult.model_validate(json.loads(server.stdout.readline())["result"])
        send("tools/call", id="another", params=call | {"_meta": buyer.sign(challenge)})
        eventually(lambda: facilitator.calls["settle"])
        server.stdin.close()
        closed.set()
        rest, logged = server.stdout.read(), server.stderr.read()
    assert all(json.loads(line)["jsonrpc"] for line in rest.splitlines())
    assert "'serch' has a price" in logged
    assert (states(), facilitator.sandbox.balance(SELLER)) == (["settled"], Decimal("0.01"))


def run(*arguments):
    return subprocess.run([*CLI, *arguments], capture_output=True, text=True, check=False)


def test_check_and_quote_on_a_server(script):
    checked = run("check", "shop:server")
    assert (checked.returncode, "TOOL render" in checked.stdout) == (0, True), checked.stderr
    assert (
        "warning: 'serch' has a price, but the server lists no such tool; if you meant 'search'"
        in checked.stdout
    )
    quoted = run("quote", "shop:server", "TOOL", "render", "-d", '{"pages": 3}')
    assert quoted.stdout.startswith("TOOL render: $0.03\n")
    assert os.listdir() == ["shop.py"]


def test_check_names_a_server_that_sells_nothing(script):
    Path("shop.py").write_text(Path("shop.py").read_text() + "server.middleware.clear()")
    assert "shop:server has no PricingMiddleware" in run("check", "shop:server").stderr


def test_check_and_quote_on_a_file():
    Path("tools.yaml").write_text(
        f'pay_to: "{SELLER}"\ntools:\n  render: {{per_unit: {{price: "$0.01", quantity: body.pages}}}}\n'
    )
    assert "TOOL render" in cli("check", "tools.yaml").out
    assert (
        "TOOL render: $0.02"
        in cli("quote", "tools.yaml", "tool", "render", "-d", '{"pages": 2}').out
    )
    assert "has no such tool" in cli("quote", "tools.yaml", "TOOL", "other").out
    assert "as a JSON object" in cli("quote", "tools.yaml", "TOOL", "render", "-d", "pages=2").err
