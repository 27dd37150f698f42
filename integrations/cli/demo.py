"""The demo's buyer: the official client, paying with play money."""

import asyncio
import itertools
import math
import random
import secrets
from collections import Counter
from contextlib import AsyncExitStack, ExitStack, aclosing, closing, suppress
from decimal import Decimal
from typing import Any

import httpx

from x402_pricing import Pricing
from x402_pricing.testing import Buyer, Sandbox
from x402_pricing.values.money import format_money, parse_money

from ..gateway.app import gateway
from .demo_shop import LLM_ROUTE, RECORDS, ROUTES, RUSH_ROUTE, TOOLS, model_app, rush_app, shop_app
from .loopback import PLAY_SETTINGS, serving

_PURCHASES: list[tuple[str, str, str, object]] = [
    ("static", "GET", "/weather", None),
    ("matched", "POST", "/ai", {"model": "small-1"}),
    ("matched", "POST", "/ai", {"model": "large-2"}),
    ("function", "POST", "/translate", {"text": "good morning"}),
    ("surge", "GET", "/scores", None),
    ("schedule", "GET", "/traffic", None),
    ("per unit", "POST", "/ocr", {"pages": 12}),
    ("volume", "POST", "/sms", {"count": 20}),
    ("graduated", "POST", "/storage", {"gigabytes": 20}),
    ("percentage", "POST", "/escrow", {"value": 3}),
    ("metered", "GET", "/search", None),
    ("price object", "POST", "/export", {"rows": 250}),
]
_CHAT = {"model": "gpt-4o", "messages": [{"role": "user", "content": "What do I pay for?"}]}


def _print_row(label: str, request: str, status: int | str, outcome: str) -> None:
    print(f"  {label:<12} {request:<53} {status:>3}  {outcome}")


class _Shopper:
    def __init__(self, sandbox: Sandbox, url: str, channels: bool = False) -> None:
        self._sandbox, self.buyer = sandbox, Buyer(sandbox, "$10000", channels=channels)
        self.paying = httpx.AsyncClient(
            transport=self.buyer.transport(), base_url=url, trust_env=False
        )
        self.browsing = httpx.AsyncClient(base_url=url, trust_env=False)

    async def aclose(self) -> None:
        await self.paying.aclose()
        await self.browsing.aclose()

    @property
    def balance(self) -> Decimal:
        return self._sandbox.balance(self.buyer.address)

    async def buy(
        self, label: str, method: str, url: str, body: Any = None, **options: Any
    ) -> httpx.Response:
        before = self.balance
        response = (await self.paying.request(method, url, json=body, **options)).raise_for_status()
        detail = ", ".join(
            f"{key}={value}" for key, value in (body or {}).items() if key != "messages"
        )
        request = f"{method} {response.url.path} {detail}"
        paid = format_money(before - self.balance)
        _print_row(label, request, response.status_code, f"paid {paid}")
        return response

    async def ask(self, path: str, times: int = 1) -> httpx.Response:
        return [await self.browsing.get(path) for _ in range(times)][-1]


async def _tour(shopper: _Shopper, gateway_url: str, key: str) -> None:
    print("\nOne purchase from each kind of price:")
    for purchase in _PURCHASES:
        await shopper.buy(*purchase)

    print(
        "\nA model resold through the gateway at cost plus 20%. The buyer pays only for what is used:"
    )
    for stream in (False, True):
        chat = _CHAT | {"stream": stream}
        response = await shopper.buy("tokens", "POST", f"{gateway_url}/v1/chat/completions", chat)
    receipt = (
        await shopper.browsing.get(
            f"{gateway_url}/pricing/receipts/{response.headers['payment-id']}"
        )
    ).json()
    print(f"  the stream's receipt: ${receipt['charged']} of a ${receipt['quoted']} ceiling")

    print("\nA pass is paid for once. A tab is paid when it reaches its $0.03 limit:")
    for _ in range(2):
        await shopper.buy("pass", "GET", "/feed")
    for _ in range(4):
        await shopper.buy("tab", "GET", "/lookup", headers={"x-api-key": key})

    print("\nA free tier gives each caller two requests a day, and then asks for payment:")
    for _ in range(3):
        joke = await shopper.ask("/joke")
        left = f"free, {joke.headers['payment-free-remaining']} left"
        outcome = left if joke.is_success else f"asks for {joke.json()['price']}"
        _print_row("free tier", "GET /joke", joke.status_code, outcome)

    print("\nA surge rises while a buyer holds a quote:")
    quoted = await shopper.ask("/scores")
    print(f"  the buyer is quoted {quoted.json()['price']}")
    for _ in range(4):
        await shopper.ask("/scores", times=100)
        await asyncio.sleep(0.3)
        price = (await shopper.ask("/scores")).json()["price"]
        engine = (await shopper.ask("/pricing/status")).json()["engines"]["GET /scores"]
        print(f"  demand {engine['demand']:>4}  {engine['tier']['name']:<9} price now {price}")
    await shopper.buy("quote held", "GET", "/scores", headers=shopper.buyer.sign(quoted))


async def _hold_a_rush() -> None:
    """In a shop of its own, whose clock is moved by hand so that nobody waits."""
    print("\nA surge holds a capacity of 5 a second, while 20 buyers come each second:")
    sandbox, now = Sandbox(), 0.0
    pricing = Pricing(
        {"routes": RUSH_ROUTE}, facilitator=sandbox, clock=lambda: now, **PLAY_SETTINGS
    )
    buyer, transport = Buyer(sandbox), httpx.ASGITransport(rush_app(pricing))
    # At m times the base, one buyer in m pays.
    budgets = itertools.cycle([Decimal("0.02") / (1 + number * 7 % 20) for number in range(20)])
    with closing(pricing):
        async with httpx.AsyncClient(transport=transport, base_url="http://localhost") as client:
            for second in range(1, 9):
                answers: Counter[int] = Counter()
                for budget in itertools.islice(budgets, 20):
                    now += 0.05
                    answer = await client.get("/render")
                    price = answer.json()["price"]
                    if parse_money(price) <= budget:
                        answer = await client.get("/render", headers=buyer.sign(answer))
                    answers[answer.status_code] += 1
                print(
                    f"  second {second}  price {price:<9}  served {answers[200]:>2}"
                    f"  turned away, uncharged {answers[503]:>2}  chose not to pay {answers[402]:>2}"
                )
            now += 8
            print(
                f"  8 s after the rush, it is {(await client.get('/render')).json()['price']} again"
            )


async def _buy_a_tool(shopper: _Shopper, pricing: Pricing) -> None:
    try:
        from .demo_tools import buy_render
    except ImportError:  # mcp is missing, or is version 1
        print("\nMCP tools are sold in the same way. Install the mcp extra to see one bought here.")
        return

    print("\nAn MCP tool, bought with the official MCP client:")
    before = shopper.balance
    listed, text = await buy_render(pricing, shopper.buyer, pages=3)
    print(f"  tools/list says: {listed}")
    paid = format_money(before - shopper.balance)
    _print_row("tool", f"render pages=3: {text}", "ok", f"paid {paid}")


def _buy_over_a_channel(sandbox: Sandbox, url: str, pricing: Pricing) -> None:
    print("\nOver a channel, a buyer deposits once, and each request is paid by a voucher:")
    buyer, seller = Buyer(sandbox), PLAY_SETTINGS["pay_to"]
    with httpx.Client(base_url=url, trust_env=False) as client:
        for _ in range(3):
            before = sandbox.balance(buyer.address)
            response = buyer.request(client, "GET", "/ping").raise_for_status()
            deposit = before - sandbox.balance(buyer.address)
            entry = pricing.payment(response.headers["payment-id"])
            assert entry
            moved = f"deposited {format_money(deposit)}" if deposit else "no transaction"
            outcome = f"charged ${entry['charged']}, {moved}"
            _print_row("voucher", "GET /ping", response.status_code, outcome)

        before = sandbox.balance(seller)
        pricing._shop.collecting().run_for_all()
        print(f"  the seller collects {format_money(sandbox.balance(seller) - before)} at once")
        before = sandbox.balance(buyer.address)
        buyer.refund(client, "/ping")
        print(f"  the buyer takes back {format_money(sandbox.balance(buyer.address) - before)}")


async def _enter_records(shopper: _Shopper, token: str) -> None:
    headers = {"authorization": f"Bearer {token}"}
    for path, record in RECORDS.items():
        response = await shopper.browsing.post(f"/admin{path}", json=record, headers=headers)
        response.raise_for_status()


async def _make_work_for_the_owner(sandbox: Sandbox, url: str, pricing: Pricing) -> None:
    print("\nFor the dashboard, a model call, a job that fails once it is paid for, and a decline:")
    async with aclosing(_Shopper(sandbox, url)) as shopper:
        await shopper.buy("tokens", "POST", "/v1/chat/completions", _CHAT)
        export = await shopper.buy("flagged", "POST", "/export", {"rows": 4000})
        pricing.flag(export.headers["payment-id"], "its export job ran out of disk")
        penniless = Buyer(sandbox, "$0").sign(await shopper.ask("/weather"))
        declined = await shopper.browsing.get("/weather", headers=penniless)
        _print_row("declined", "GET /weather", declined.status_code, "an empty wallet")


async def _keep_busy(sandbox: Sandbox, url: str) -> None:
    async with AsyncExitStack() as opened:
        shoppers = [_Shopper(sandbox, url, channels=number == 0) for number in range(5)]
        for shopper in shoppers:
            opened.push_async_callback(shopper.aclose)
        await _shop_for_ever(shoppers)


async def _shop_for_ever(shoppers: list[_Shopper]) -> None:
    chance = random.Random(402)
    for beat in itertools.count():
        shopper = chance.choice(shoppers)
        await shopper.ask("/scores", times=1 + int(14 * max(0.0, math.sin(beat / 40)) ** 4))
        _, method, path, body = chance.choice(_PURCHASES + _PURCHASES[4:5] * 4)
        await (shopper.paying if chance.random() < 0.7 else shopper.browsing).request(
            method, path, json=body
        )
        await asyncio.sleep(0.25)


def run_demo(port: int, keep_serving: bool) -> None:
    sandbox, token = Sandbox(), secrets.token_urlsafe(24)
    on_sale = {"routes": ROUTES, "tools": TOOLS, "channels": True}
    pricing = Pricing(on_sale, facilitator=sandbox, **PLAY_SETTINGS)
    key = pricing._shop.records.create_key("demo buyer", "demo")[1]

    async def shop(url: str, gateway_url: str) -> None:
        async with aclosing(_Shopper(sandbox, url)) as shopper:
            await _enter_records(shopper, token)
            await _tour(shopper, gateway_url, key)
            await _hold_a_rush()
            await _buy_a_tool(shopper, pricing)
        await asyncio.to_thread(_buy_over_a_channel, sandbox, url, pricing)
        print(
            f"\nThe seller received {format_money(sandbox.balance(PLAY_SETTINGS['pay_to']))} in play money.",
            flush=True,
        )
        if keep_serving:
            await _make_work_for_the_owner(sandbox, url, pricing)
            print(
                f"\nDashboard: {url}/admin/dashboard#token={token}\nTry: curl -i {url}/weather",
                flush=True,
            )
            print("Press Ctrl+C to stop.", flush=True)
            await _keep_busy(sandbox, url)

    with closing(pricing), ExitStack() as servers, suppress(KeyboardInterrupt):
        url = servers.enter_context(serving(shop_app(pricing, token), port))
        model_url = servers.enter_context(serving(model_app()))
        resale = {"upstreams": {"model": {"url": model_url}}, "routes": LLM_ROUTE}
        reseller = gateway(Pricing(resale, facilitator=sandbox, **PLAY_SETTINGS))
        gateway_url = servers.enter_context(serving(reseller))
        print(
            f"A shop is open at {url}, with the sandbox facilitator: signatures are real, the money is not."
        )
        asyncio.run(shop(url, gateway_url))
