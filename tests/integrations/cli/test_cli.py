import csv
import io
import json
import os
import re
import signal
import subprocess
from pathlib import Path

import httpx
import pytest
import yaml

from x402_pricing.prices.demand.simulation import simulate

from ...support.commands import cli
from ...support.servers import CLI, eventually
from ...support.shops import SELLER, Answer

CONFIG = f"""
pay_to: {SELLER}
routes:
  GET /a/*: "$0.01"
  GET /a/b: "$0.02"
  POST /ai/:id:
    match:
      - {{where: {{body.model: "large-*"}}, price: {{surge: "$0.05"}}}}
      - {{where: {{body.model: large-2, headers.x-tier: gold}}, price: "$0.09"}}
      - {{where: {{body.n: {{gt: 10}}}}, price: "$0.03"}}
      - {{where: {{body.n: {{gte: 20, lt: 30}}}}, price: "$0.04"}}
      - {{where: {{params.name: x}}, price: "$0.04"}}
      - {{where: {{headers.x-tier: gold}}, price: "$0.07"}}
"""


@pytest.fixture
def config():
    Path("pricing.yaml").write_text(CONFIG)
    return "pricing.yaml"


def test_check_lists_and_warns_and_makes_no_store(config):
    result = cli("check", config)
    assert (result.code, os.listdir()) == (0, [config])
    assert re.search(r"GET /a/\* +\$0.01", result.out)
    never = re.findall(
        r"warning: (?:POST /ai/:id: )?(GET \S+|rule \d|params.\w+).* can never match", result.out
    )
    assert (never, "set per_client" in result.out) == (
        ["GET /a/b", "rule 2", "rule 4", "params.name"],
        True,
    )


def test_quote_prints_a_price_and_its_steps(config):
    lines = cli("quote", config, "post", "/ai/7", "--body", '{"model": "large-1"}').out.splitlines()
    assert lines[:4] == [
        "POST /ai/:id: $0.05",
        "  rule 1: body.model is 'large-*'",
        "  $0.05",
        "  surge x1 at demand 0",
    ]
    Path("body.txt").write_text("n=11")
    assert (
        json.loads(
            cli("quote", config, "POST", "http://shop.test/ai/7", "-d", "@body.txt", "--json").out
        )["price"]
        == "$0.03"
    )
    assert "$0.07" in cli("quote", config, "POST", "/ai/7", "-H", "X-Tier: gold").out
    assert cli("quote", config, "GET", "/other").out.startswith(
        "/other: pricing.yaml has no such route"
    )
    assert cli("quote", config, "POST", "/ai/7", "-d", "n=1&n=2").err.startswith("refused with 400")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("check missing.yaml", "cannot read missing.yaml"),
        ("check app.py", "as in app:app"),
        ("quote shop/main.py GET /x", "as in shop.main:app"),
        ("check missing:app", "cannot load missing"),
        ("quote pricing.yaml /x GET", "the order is: quote FILE_OR_APP METHOD URL"),
        ("quote GET /x pricing.yaml", "the order is"),
        ("quote GET weather pricing.yaml", "the order is"),
        ("cost unheard-of", "has no rates"),
        ("cost gpt-4o --usage colour=1", "not a field"),
        ("cost gpt-4o --at noon", "noon"),
        ("payments", "there is no store"),
        ("simulate --pattern calm", "use one of organic"),
        ("simulate --pattern flood --max 10x", "add --capacity"),
        ("simulate --capacity 50/s --max=", "write dollars"),
    ],
)
def test_an_error_is_one_clear_line(arguments, message):
    result = cli(*arguments.split())
    assert (result.code, message in result.err, "\n" in result.err) == (1, True, False)


def test_cost_names_the_layer_of_each_rate():
    Path("rates.toml").write_text("[pricing.openai.gpt-4o]\noutput_cost = 20")
    result = cli(
        "cost",
        "gpt-4o",
        "--input-tokens",
        2000,
        "--output-tokens",
        100,
        "--custom-pricing-file",
        "rates.toml",
    )
    assert [re.split(" {2,}", line) for line in result.out.splitlines()[1:]] == [
        ["input_cost_per_token", "2000", "$0.0000025", "$0.005", "the catalogue"],
        ["output_cost_per_token", "100", "$0.00002", "$0.002", "rates.toml"],
        ["total", "$0.007"],
    ]


def test_payments_are_listed_totalled_and_exported_as_text(sell_on):
    name = "=cmd|'/c calc'!A1\x1b[2J"
    shop = sell_on(
        "asgi",
        {"GET /x": "$0.01", "GET /y": "$0.25"},
        lambda call: Answer(status=int(call.body or 200)),
        identify=lambda request: name,
    )
    for path, body in (("/x", b""), ("/y", b""), ("/x", b"500")):
        shop.buy(path, content=body)
    table = cli("payments").out
    assert re.search(r"released +1 +\$0.00\nsettled +2 +\$0.26", table)
    assert json.loads(cli("payments", "--format", "json").out) == shop.ledger
    rows = list(csv.DictReader(io.StringIO(cli("payments", "--format", "csv").out)))
    assert [(row["charged"], row["buyer"]) for row in rows] == [
        (charged, "'=cmd|'/c calc'!A1\\x1b[2J") for charged in ("0.01", "0.25", "0")
    ]
    filters = [
        ("--state", "settled"),
        ("--route", "GET /y"),
        ("--payer", shop.buyer.address.lower()),
        ("--since", "2999-01-01"),
        ("--limit", 1),
    ]
    assert [
        len(json.loads(cli("payments", "--format", "json", *given).out)) for given in filters
    ] == [2, 1, 3, 0, 1]


def test_keys(sell_on):
    shop = sell_on("asgi", {"GET /x": "$0.01"})
    key_id, key = re.findall(r"(?:id|key): +(\S+)", cli("keys", "create", "Acme").out)[:2]

    def status():
        return shop.get("/pricing/tab", headers={"x-api-key": key}).status_code

    eventually(lambda: status() == 200)
    listed = cli("keys", "list").out
    assert (key_id in listed, key in listed) == (True, False)
    assert [cli("keys", "revoke", given).code for given in (key_id, "vk_other")] == [0, 1]
    assert cli("keys", "list").out.splitlines()[1].count("Z ") == 2  # created, and revoked


def test_simulate_prints_the_same_run_for_the_same_seed():
    first, again, other = (
        cli("simulate", "--pattern", "spike", "--seed", seed).out for seed in (1, 1, 2)
    )
    assert first == again != other
    assert "at a flat price" in first


@pytest.mark.parametrize(
    ("pattern", "rate"), [("organic", 4), ("spike", 5.56), ("flood", 105), ("decay", 150 * 8 / 180)]
)
def test_the_patterns_rates(pattern, rate):
    rows = simulate(pattern)["rows"]
    assert sum(row["requests"] for row in rows) / len(rows) == pytest.approx(rate, rel=0.07)


def test_simulate_sets_a_capacity_beside_the_curve_and_a_flat_price(pricing):
    printed = cli("simulate", "--pattern", "flood", "--capacity", "10/s", "--elasticity", 1).out
    _, totals, settings = printed.split("\n\n")
    assert totals.split()[:5] == ["PRICE", "SERVED", "TURNED", "AWAY", "EARNED"]
    held, curve, flat = (
        [float(cell.lstrip("$")) for cell in line.split()[1:]] for line in totals.splitlines()[1:]
    )
    assert 0.9 * 1800 < held[0] <= curve[0] <= flat[0] <= 1805
    assert held[1] < curve[1] < flat[1]
    assert held[2] > curve[2] > flat[2] == flat[0] / 1000
    assert pricing({"routes": {"GET /x": yaml.safe_load(settings)}})._shop.engines.holding


def test_elastic_buyers_leave_as_the_price_rises():
    rigid, elastic = (simulate("event", elasticity=e)["rows"][-1] for e in (0, 2))
    assert elastic["revenue"] < elastic["flatRevenue"] == rigid["flatRevenue"] < rigid["revenue"]


@pytest.mark.parametrize(
    ("arguments", "label"),
    [(["demo", "--serve"], "Dashboard"), (["simulate", "--no-browser"], "Simulator")],
)
def test_commands_that_serve_the_dashboard(arguments, label, monkeypatch):
    monkeypatch.setenv("X402_NETWORK", "base")  # a real shop's settings must not reach them
    has_sales = label == "Dashboard"
    with subprocess.Popen(
        [*CLI, *arguments],
        stdout=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        try:
            link = next(line for line in process.stdout if line.startswith(label)).split()[1]
            url, token = link.partition("#")[0], link.partition("token=")[2]
            live = httpx.get(f"{url}/live", headers={"authorization": f"Bearer {token}"}).json()
            assert (bool(live["recent"]), live["attention"]) == (has_sales, int(has_sales))
        finally:
            process.send_signal(signal.SIGINT)
    assert (process.returncode, os.listdir()) == (0, [])


def test_the_demo_buys_an_mcp_tool_and_over_a_channel():
    printed = subprocess.check_output([*CLI, "demo"], text=True)
    [row] = [line for line in printed.splitlines() if "3 pages rendered" in line]
    assert row.endswith(" ok  paid $0.03")
    assert printed.count("charged $0.001, no transaction") == 2
    assert ("collects $0.003" in printed, "takes back $0.997" in printed) == (True, True)


def test_the_demo_holds_a_rush():
    printed = cli("demo").out
    rows = re.findall(r"price \$([\d.]+) +served +(\d+) +turned away, uncharged +(\d+)", printed)
    prices, served, turned_away = zip(*(map(float, row) for row in rows), strict=True)
    assert prices[-1] > 3 * 0.001
    assert (max(served[1:]) <= 6, turned_away[0] > 5, turned_away[-1] <= 1) == (True,) * 3
    assert "it is $0.001 again" in printed


def test_the_demo_runs_beside_an_older_mcp(monkeypatch):
    Path("older").mkdir()
    Path("older/mcp.py").touch()  # like version 1, it has no Client
    monkeypatch.setenv("PYTHONPATH", "older")
    printed = subprocess.check_output([*CLI, "demo"], text=True)
    assert ("Install the mcp extra" in printed, "The seller received" in printed) == (True, True)


def test_check_on_a_terminal_that_shows_only_ascii(monkeypatch):
    Path("pricing.yaml").write_bytes(CONFIG.replace("gold", "göld").encode("cp1252"))
    monkeypatch.setenv("PYTHONIOENCODING", "ascii")
    printed = subprocess.check_output([*CLI, "check", "pricing.yaml"], text=True)
    assert ("g\\xf6ld" in printed, "read as Windows-1252" in printed) == (True, True)
