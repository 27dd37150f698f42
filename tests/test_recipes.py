"""Each recipe's app is served as its page has it, and bought from. `test_a_b` tests docs/recipes/a-b.md."""

import json
import re
import sys
from decimal import Decimal
from pathlib import Path

import httpx
import pytest
from werkzeug import Request, Response

from x402_pricing.testing import Buyer, Sandbox

from .support.models import openai_reply, openai_stream
from .support.servers import CLI, ROOT, eventually, free_port, process_on, serving_wsgi
from .support.shops import SELLER

RECIPES = {
    f"test_{page.stem.replace('-', '_')}": page for page in (ROOT / "docs/recipes").glob("*.md")
}


@pytest.fixture
def sandbox():
    return Sandbox()


@pytest.fixture
def recipe(request, stack, sandbox, monkeypatch):
    """Saves the files of the test's recipe and serves the first, with these variables. Gives a client of it.

    A Python file has an ASGI or a Flask app named `app`, and a YAML file is a gateway's.
    """

    def serve(**variables):
        page = RECIPES[request.node.originalname].read_text()
        files = re.findall(r"(?ms)^```\w+\n(# (\w+\.\w+)\n.*?)^```", page)
        for text, name in files:
            Path(name).write_text(text)
        facilitator = stack.enter_context(sandbox.serve())
        variables |= {"X402_PAY_TO": SELLER, "X402_FACILITATOR_URL": facilitator}
        for name, value in variables.items():
            monkeypatch.setenv(name, value)
        app, port = Path(files[0][1]), free_port()
        if "Flask(" in files[0][0]:
            command = [sys.executable, "-m", "flask", "--app", app.stem, "run"]
        elif app.suffix == ".py":
            command = [sys.executable, "-m", "uvicorn", f"{app.stem}:app"]
        else:
            command = [*CLI, "serve", app]
        stack.enter_context(process_on(port, [*command, "--port", port]))
        return stack.enter_context(httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=30))

    return serve


def test_every_recipe_has_its_test():
    assert RECIPES.keys() - globals().keys() == set()


def test_subscribers_do_not_pay(recipe, sandbox):
    client, buyer = recipe(), Buyer(sandbox)

    def cost_with(headers):
        before = sandbox.balance(SELLER)
        assert buyer.request(client, "GET", "/weather", headers).json() == {"forecast": "rain"}
        return sandbox.balance(SELLER) - before

    assert cost_with({"x-api-key": "key-of-a-subscriber"}) == 0
    assert cost_with({"x-api-key": "key-that-has-lapsed"}) == Decimal("0.01")
    assert cost_with({"x-api-key": "no-such-key"}) == Decimal("0.01")
    assert cost_with({}) == Decimal("0.01")
    assert sandbox.balance(buyer.address) == Decimal("99.97")


def test_resell_a_model(recipe, sandbox, stack):
    calls = []

    @Request.application
    def model(request):
        calls.append((request.headers, request.json))
        if request.json["messages"][0]["content"] == "Fail":
            return Response(status=500)
        if request.json.get("stream"):
            return Response(iter(openai_stream()), mimetype="text/event-stream")
        return Response(json.dumps(openai_reply()), mimetype="application/json")

    client = recipe(MODEL_URL=stack.enter_context(serving_wsgi(model)), MODEL_KEY="the-sellers-key")
    buyer = Buyer(sandbox)

    def chat(content="Hello", **fields):
        body = {"model": "gpt-4o", "messages": [{"role": "user", "content": content}]} | fields
        return buyer.request(client, "POST", "/v1/chat/completions", json=body)

    # 60 tokens in at $2.50 a million, 40 cached at $1.25 and 20 out at $10, plus 20%.
    charge = Decimal("0.00048")
    assert chat().json()["choices"][0]["message"]["content"] == "Hello there"
    assert sandbox.balance(SELLER) == charge
    [(headers, sent)] = calls
    assert headers["authorization"] == "Bearer the-sellers-key"
    assert ("payment-signature" in headers, sent["max_completion_tokens"]) == (False, 1000)

    assert chat(stream=True).text.endswith("data: [DONE]\n\n")
    eventually(lambda: sandbox.balance(SELLER) == 2 * charge)

    assert (chat("Fail").status_code, chat(model="no-such-model").status_code) == (502, 400)
    assert (len(calls), sandbox.balance(buyer.address)) == (3, 100 - 2 * charge)


def test_price_from_a_row(recipe, sandbox):
    client, buyer = recipe(), Buyer(sandbox)

    def buy(report, token):
        return buyer.request(client, "GET", f"/reports/{report}", {"x-token": token}).status_code

    assert [buy("rain", "a stranger's"), buy("snow", "token-of-a-guest")] == [401, 404]
    assert [buy("rain", "token-of-a-guest"), buy("rain", "token-of-a-member")] == [200, 200]
    assert sandbox.balance(SELLER) == Decimal("0.90")


def test_a_file_bought_once(recipe, sandbox):
    client, buyer = recipe(), Buyer(sandbox)

    def buy(name, part="0-"):
        return buyer.request(client, "GET", f"/files/{name}", {"range": f"bytes={part}"})

    assert buy("digits.txt", "0-3").text + buy("digits.txt", "4-").text == "0123456789"
    assert sandbox.balance(SELLER) == Decimal("0.10")
    assert [buy(name).status_code for name in ("letters.txt", "downloads.py")] == [206, 404]
    assert sandbox.balance(SELLER) == Decimal("0.60")


def test_price_by_the_character(recipe, sandbox):
    client, buyer = recipe(), Buyer(sandbox)
    bodies = [{"q": ["é" * 1000, "a"]}, {"q": 5}, {"q": [["a"]]}, [{"q": "a"}], "a", {}]
    responses = [buyer.request(client, "POST", "/translate", json=body) for body in bodies]
    assert [each.status_code for each in responses] == [200] + [400] * 5
    assert sandbox.balance(SELLER) == Decimal("0.04")


def test_json_rpc_or_graphql(recipe, sandbox):
    client, buyer = recipe(), Buyer(sandbox)

    def cost_of(body):
        before = sandbox.balance(SELLER)
        assert buyer.request(client, "POST", "/rpc", json=body).status_code == 200
        return sandbox.balance(SELLER) - before

    trace, unknown = {"method": "trace"}, {"method": "nothing"}
    costs = [cost_of(body) for body in (trace, [trace] * 100, [trace, unknown], [unknown] * 2)]
    assert costs == [Decimal("0.05"), 5, Decimal("0.051"), 0]


def test_a_long_job(recipe, sandbox):
    client, buyer = recipe(), Buyer(sandbox)

    def job_for(number):
        url = buyer.request(client, "POST", f"/jobs?number={number}").json()["url"]
        eventually(lambda: buyer.request(client, "GET", url).json()["state"] != "running")
        return url

    url = job_for(4)
    assert buyer.request(client, "GET", url).json()["result"] == 0.25
    assert client.get(url).status_code == 402
    assert Buyer(sandbox).request(client, "GET", url).status_code == 404
    assert buyer.request(client, "GET", job_for(0)).json()["state"] == "failed"
    assert sandbox.balance(SELLER) == 1
