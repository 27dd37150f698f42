"""What only an ASGI server can do to a request: cancel it."""

import asyncio
from decimal import Decimal

import httpx
import pytest
from starlette.responses import PlainTextResponse

from x402_pricing.integrations.starlette import PricingMiddleware
from x402_pricing.testing import Buyer, Sandbox

from ...support.shops import SELLER


class Slow:
    def __init__(self):
        self.sandbox, self.settling, self.go_on = Sandbox(), asyncio.Event(), asyncio.Event()
        self.get_supported = self.sandbox.get_supported

    async def verify(self, *payment):
        return self.sandbox.verify(*payment)

    async def settle(self, *payment):
        self.settling.set()
        await self.go_on.wait()
        return self.sandbox.settle(*payment)


@pytest.mark.parametrize(("settle", "flagged"), [("after", False), ("before", True)])
def test_cancelling_a_request_does_not_cancel_its_settlement(pricing, settle, flagged):
    async def scenario():
        facilitator = Slow()
        shop = pricing({"routes": {"GET /x": "$0.01"}}, facilitator=facilitator, settle=settle)
        inner = httpx.ASGITransport(PricingMiddleware(PlainTextResponse("goods"), shop))
        request = asyncio.create_task(
            httpx.AsyncClient(transport=Buyer(facilitator.sandbox).transport(inner)).get(
                "http://shop/x"
            )
        )
        await facilitator.settling.wait()
        request.cancel()
        await asyncio.wait([request])
        facilitator.go_on.set()
        while (
            len(asyncio.all_tasks()) > 1
            or await asyncio.sleep(0.05)
            or len(asyncio.all_tasks()) > 1
        ):
            await asyncio.sleep(0.01)
        return list(shop.payments()), facilitator.sandbox.balance(SELLER)

    [entry], received = asyncio.run(scenario())
    assert (entry["state"], received, bool(entry["attention"])) == (
        "settled",
        Decimal("0.01"),
        flagged,
    )
