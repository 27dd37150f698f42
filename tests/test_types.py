"""The public types, as mypy and pyright see an install of the package."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from .support.servers import ROOT

IMPORTS = """
import os
from datetime import timedelta
from decimal import Decimal
from pathlib import Path
from typing import Any

from cdp.x402 import create_facilitator_config  # type: ignore[import-untyped]
from fastapi import FastAPI
from flask import Flask
from starlette.middleware import Middleware
from x402.http import HTTPFacilitatorClient, HTTPFacilitatorClientSync

from x402_pricing import *
from x402_pricing.integrations import fastmcp, mcp, wsgi
from x402_pricing.integrations.admin import AdminApp
from x402_pricing.integrations.fastapi import priced
from x402_pricing.integrations.flask import current_payment, paywall
from x402_pricing.integrations.starlette import PricingMiddleware
from x402_pricing.testing import Sandbox

app, site = FastAPI(), Flask(__name__)
anything: dict[str, Any] = {}
async def note(payment: Payment) -> None: ...
"""
RIGHT = """
app.add_middleware(PricingMiddleware, "pricing.yaml")
app.add_middleware(PricingMiddleware, **anything)
app.add_middleware(PricingMiddleware, config=Pricing(), pay_to=os.environ.get("WALLET"))
app.add_middleware(PricingMiddleware, exempt=lambda request: request.path == "/", on_settled=note)
app.add_middleware(PricingMiddleware, routes={"GET /a": 0.01, "GET /b": surge(), "GET /c": {"surge": "$1"}})
app.add_middleware(PricingMiddleware, routes={"GET /a": {"price": Decimal(1), "tags": ["a"], "settle": "before"}})
Middleware(PricingMiddleware, network=["base"], status_path=False, max_body="1MiB", routes=anything)
site.wsgi_app = wsgi.PricingMiddleware(site.wsgi_app, defaults={"timeout": "5m"})  # type: ignore[method-assign]
Pricing(Path("a.yaml"), facilitator=Sandbox(), custom_pricing_file=Path("rates.toml"), quote_ttl=timedelta(hours=1))
Pricing(facilitator=create_facilitator_config(), accepts=[{"network": "base", "asset": "USDC"}])
Pricing(facilitator=HTTPFacilitatorClient(), facilitator_url=HTTPFacilitatorClientSync())
Pricing({"payTo": "0x"}, tools={"search": lambda request: "$1"}, tabs={"limit": "$5"})
AdminApp(token="a", store="memory://")
priced(lambda request: len(request.body["text"]), description="a", bazaar={"input": {"a": 1}})
priced(match=[when({"query.a": "b"}, "$1")], fallback={"fn": note, "max": "$1"}, bazaar=True)
priced(lambda request: len(request.query.getlist("id")))
surge(window="5m", tiers=[(0, 1), (5, 1.5)])
"""
WRONG = """
app.add_middleware(PricingMiddleware, pay_too="0x")
app.add_middleware(PricingMiddleware, pay_to=5)
app.add_middleware(PricingMiddleware, settle="later")
app.add_middleware(PricingMiddleware, tools={"search": "$1"})
app.add_middleware(PricingMiddleware, routes={"GET /a": {"prise": "$1"}})
app.add_middleware(PricingMiddleware, routes={"GET /a": ["$1"]})
app.add_middleware(PricingMiddleware, exempt=note)
app.add_middleware(PricingMiddleware, {}, Sandbox())
Middleware(PricingMiddleware, discovery="maybe")
PricingMiddleware(app, netwrok="base")
wsgi.PricingMiddleware(site.wsgi_app, stor="memory://")
mcp.PricingMiddleware(tool={"search": "$1"})
fastmcp.PricingMiddleware(tools=["search"])
AdminApp(tokn="a")
Pricing(defaults={"prize": "$1"})
Pricing(accepts=[{"asset": "USDC"}])
Pricing(facilitator=5)
Pricing(on_settled=lambda: None)
priced("$1", descripton="a")
priced("$1", network="base")
priced(["$1"])
paywall("$1", timeout=[5])
paywall("$1", settle=True)
tokens(billing="later")
surge(alfa=0.5)
current_payment.payr
"""


def mypy(folder):
    command = [sys.executable, "-m", "mypy", "--config-file=", "--warn-unused-ignores", "."]
    # As for any installed package, its own code is not reported on.
    options = ["--follow-imports=silent", "--exclude", "^x402_pricing/", "--check-untyped-defs"]
    run = subprocess.run([*command, *options], cwd=folder, capture_output=True, text=True)
    assert "source file" in run.stdout, run.stdout + run.stderr
    found = re.findall(r"(?m)^(\w+)\.py:(\d+): error: (.*)", run.stdout)
    return [(name, int(line), message) for name, line, message in found]


def pyright(folder):
    command = [sys.executable, "-m", "pyright", "--outputjson", "--pythonpath", sys.executable]
    run = subprocess.run(
        [*command, *folder.glob("*.py")], cwd=folder, capture_output=True, text=True
    )
    return [
        (Path(each["file"]).stem, each["range"]["start"]["line"] + 1, each["message"])
        for each in json.loads(run.stdout)["generalDiagnostics"]
        if each["severity"] == "error"
    ]


@pytest.fixture(autouse=True)
def _no_look_for_a_newer_pyright(monkeypatch):
    monkeypatch.setenv("PYRIGHT_PYTHON_IGNORE_WARNINGS", "1")


@pytest.mark.parametrize("checker", [mypy, pyright])
def test_they_take_the_readmes_examples_and_refuse_mistakes(checker, tmp_path):
    # Laid out as installed, since neither checker can follow an editable install.
    not_installed = shutil.ignore_patterns("integrations", "__pycache__")
    shutil.copytree(ROOT / "x402_pricing", tmp_path / "x402_pricing", ignore=not_installed)
    shutil.copytree(ROOT / "integrations", tmp_path / "x402_pricing/integrations")
    examples = re.findall(r"(?ms)^```python\n(.*?)^```", (ROOT / "README.md").read_text())
    assert len(examples) >= 5
    for number, example in enumerate(examples):
        (tmp_path / f"readme_{number}.py").write_text(example)
    (tmp_path / "right.py").write_text(IMPORTS + RIGHT)
    (tmp_path / "wrong.py").write_text(IMPORTS + WRONG)

    errors = checker(tmp_path)
    assert [error for error in errors if error[0] != "wrong"] == []
    lines = (IMPORTS + WRONG).splitlines()
    assert {lines[line - 1] for _, line, _ in errors} == set(WRONG.strip().splitlines())


def test_an_editor_finds_the_integrations_in_a_clone(tmp_path):
    for folder in ("x402_pricing", "integrations"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    (tmp_path / "app.py").write_text(IMPORTS + "priced('$1', descripton='a')")
    [(_, _, message)] = pyright(tmp_path)
    assert "descripton" in message
