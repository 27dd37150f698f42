from base64 import b64encode
from json import dumps

import pytest
from eth_account import Account
from eth_account.messages import encode_defunct
from x402.extensions.sign_in_with_x import create_siwx_message

from ...support.shops import decoded

NAME, ORIGIN = "sign-in-with-x", "https://api.example.com"


def offered(response):
    assert response.status_code == 402, response.text
    return decoded(response.headers["payment-required"]).get("extensions", {}).get(NAME)


def as_header(proof):
    return {NAME: b64encode(dumps(proof).encode()).decode()}


def signed(response, key, **changes):
    """The header with which that key signs in to a 402's terms, after these changes to them."""
    extension = offered(response)
    terms = extension["info"] | extension["supportedChains"][0] | {"address": key.address} | changes
    message = encode_defunct(text=create_siwx_message(terms, terms["address"]))
    return as_header(terms | {"signature": key.sign_message(message).signature.to_0x_hex()})


def key_of(shop):
    return shop.buyer._wallet._key


def signed_in(shop, url="/x", key=None, headers=None):
    """The answer to a sign-in, with no payment after it."""
    proof = signed(shop.get(url, headers=headers), key or key_of(shop))
    return shop.get(url, headers=proof | (headers or {}))


@pytest.fixture
def stranger():
    return Account.create()


@pytest.fixture
def open_one(sell_on):
    """For what is the same through every integration."""
    return lambda *arguments, **settings: sell_on("asgi", *arguments, sign_in=ORIGIN, **settings)
