"""python buy.py URL: pays with the official client. BUYER_KEY is the wallet's key; the sandbox funds a new one."""

import asyncio
import os
import sys

from eth_account import Account
from x402 import x402Client
from x402.http.clients import x402HttpxClient
from x402.mechanisms.evm.exact import ExactEvmClientScheme
from x402.mechanisms.evm.upto import UptoEvmClientScheme


async def buy(url: str) -> None:
    account = (
        Account.from_key(os.environ["BUYER_KEY"]) if "BUYER_KEY" in os.environ else Account.create()
    )
    payer = x402Client()
    payer.register("eip155:*", ExactEvmClientScheme(account)).register(
        "eip155:*", UptoEvmClientScheme(account)
    )
    async with x402HttpxClient(payer) as client:
        response = await client.get(url)
    print(response.status_code, response.text)


if __name__ == "__main__":
    asyncio.run(buy(sys.argv[1]))
