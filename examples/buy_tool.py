"""python buy_tool.py URL TOOL JSON: calls an MCP tool, and pays if it asks. BUYER_KEY is as for buy.py."""

import asyncio
import json
import os
import sys
from typing import Any

from eth_account import Account
from mcp import Client
from x402 import x402Client
from x402.mechanisms.evm.exact import ExactEvmClientScheme
from x402.mechanisms.evm.upto import UptoEvmClientScheme
from x402.schemas import PaymentRequired


def challenge_in(result: Any) -> PaymentRequired | None:
    if not result.is_error:
        return None
    try:
        return PaymentRequired.model_validate_json(result.content[0].text)
    except ValueError:  # an error with no `accepts`, which must not be paid
        return None


async def buy(url: str, tool: str, arguments: dict[str, Any]) -> None:
    key = os.environ.get("BUYER_KEY")
    account = Account.from_key(key) if key else Account.create()
    payer = x402Client()
    for scheme in (ExactEvmClientScheme, UptoEvmClientScheme):
        payer.register("eip155:*", scheme(account))
    async with Client(url) as client:
        result = await client.call_tool(tool, arguments)
        if challenge := challenge_in(result):
            payment = await payer.create_payment_payload(challenge)
            meta = {"x402/payment": payment.model_dump(by_alias=True)}
            result = await client.call_tool(tool, arguments, meta=meta)
    print(*(block.text for block in result.content), sep="\n")


if __name__ == "__main__":
    asyncio.run(buy(sys.argv[1], sys.argv[2], json.loads(sys.argv[3])))
