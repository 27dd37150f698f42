import logging
from types import SimpleNamespace

import pytest

from x402_pricing.testing import Buyer, Sandbox

from ..support.shops import SELLER


@pytest.fixture
def market(pricing):
    """A sandbox with one buyer, for tests that build their own app."""
    sandbox = Sandbox()
    return SimpleNamespace(
        sandbox=sandbox,
        buyer=Buyer(sandbox),
        received=lambda: str(sandbox.balance(SELLER).normalize()),
        pricing=lambda routes=None, **more: pricing(
            {"routes": routes or {}}, facilitator=sandbox, **more
        ),
        app_config={"X402_PAY_TO": SELLER, "X402_FACILITATOR": sandbox, "X402_STORE": "memory://"},
    )


@pytest.fixture
def logged(caplog):
    """Our own messages at one level."""

    def at(level=logging.WARNING):
        ours = (record for record in caplog.records if record.name == "x402_pricing")
        return [record.getMessage() for record in ours if record.levelno == level]

    return at
