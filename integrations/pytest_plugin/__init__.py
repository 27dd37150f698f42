"""The pytest fixtures `x402_sandbox` and `x402_buyer`.

pytest loads this in every run, so it installs outside `x402_pricing`, and imports none of that
until a test asks for a fixture. For the same reason it uses only what old versions of pytest have.
"""

from collections.abc import Iterator
from contextlib import ExitStack
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from x402_pricing.testing import Buyer, Sandbox

_running: "dict[pytest.Item, tuple[Sandbox, ExitStack]]" = {}


@pytest.fixture
def x402_sandbox(request: "pytest.FixtureRequest") -> "Sandbox":
    """A facilitator with play money. During the test, every app sells through it and an empty store."""
    return _sandbox_of(request.node)


@pytest.fixture
def x402_buyer(x402_sandbox: "Sandbox") -> "Buyer":
    """A new wallet with $100 in `x402_sandbox`. Buy with `x402_buyer.request(client, method, url)`."""
    from x402_pricing.testing import Buyer

    return Buyer(x402_sandbox)


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_setup(item: "pytest.Item") -> Iterator[None]:
    """Before the test's other fixtures, since one of those may build or start the app."""
    if "x402_sandbox" in getattr(item, "fixturenames", ()):
        _sandbox_of(item)
    yield


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_teardown(item: "pytest.Item") -> Iterator[None]:
    """And after them."""
    yield
    if item in _running:
        _, cleanup = _running.pop(item)
        cleanup.close()


def _sandbox_of(item: "pytest.Item") -> "Sandbox":
    if item not in _running:
        from x402_pricing.testing import _sandbox_for_every_app

        cleanup = ExitStack()
        _running[item] = cleanup.enter_context(_sandbox_for_every_app()), cleanup
    return _running[item][0]
