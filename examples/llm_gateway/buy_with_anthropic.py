"""python buy_with_anthropic.py http://127.0.0.1:3000: the official Anthropic client, paying over x402."""

import asyncio
import os
import sys

import httpx2

# The Anthropic client takes only httpx2, and x402's transport is written for httpx. This must come before both.
httpx2.alias_httpx()  # needs httpx2 2.9 or later

from anthropic import AsyncAnthropic  # noqa: E402
from eth_account import Account  # noqa: E402
from x402 import x402Client  # noqa: E402
from x402.http.clients import x402HttpxClient  # noqa: E402
from x402.mechanisms.evm.upto import UptoEvmClientScheme  # noqa: E402


async def talk(url: str) -> None:
    account = (
        Account.from_key(os.environ["BUYER_KEY"]) if "BUYER_KEY" in os.environ else Account.create()
    )
    paying = x402HttpxClient(x402Client().register("eip155:*", UptoEvmClientScheme(account)))
    # A retry pays again.
    client = AsyncAnthropic(base_url=url, api_key="unused", http_client=paying, max_retries=0)
    request = {
        "model": "claude-haiku-4-5",
        "max_tokens": 200,
        "messages": [{"role": "user", "content": "Hello"}],
    }
    print((await client.messages.create(**request)).content[0].text)
    async with client.messages.stream(**request) as stream:
        print(await stream.get_final_text())


asyncio.run(talk(sys.argv[1]))
