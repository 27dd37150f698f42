import logging
import os
import secrets
from contextlib import ExitStack
from types import SimpleNamespace

import pytest
from hypothesis import settings

from x402_pricing import Pricing
from x402_pricing.testing import Buyer, Sandbox

from .support.facilitator import FaultyFacilitator
from .support.postgres import postgres_server
from .support.servers import STORES, redis_server
from .support.shops import INTEGRATIONS, ON_GRANIAN, SELLER, Clock, open_shop
from .support.sites import open_site
from .support.tools import TOOL_SERVERS
from .support.warnings import our_warnings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=200
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _isolated(tmp_path, monkeypatch):
    for name in [
        name
        for name in os.environ
        if name.startswith(("X402_", "CDP_")) or name.lower().endswith("_proxy")
    ]:
        monkeypatch.delenv(name)
    # The SDK's default facilitator is a public host. A test that names none gets a closed port on loopback.
    monkeypatch.setenv("X402_FACILITATOR_URL", "http://127.0.0.1:9")
    monkeypatch.setenv("DISABLE_CDP_USAGE_TRACKING", "true")
    monkeypatch.setenv("DISABLE_CDP_ERROR_REPORTING", "true")
    monkeypatch.setenv("FASTMCP_CHECK_FOR_UPDATES", "off")
    monkeypatch.setattr("x402_pricing.protocol.facilitator.calls.PENDING_PAUSE", 0.05)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def stack():
    with ExitStack() as cleanup:
        yield cleanup


@pytest.fixture(scope="session")
def redis_url():
    with redis_server() as server:
        yield server.url


@pytest.fixture(scope="session")
def postgres_url():
    with postgres_server(fsync="off", max_connections=300) as server:
        yield server.url


@pytest.fixture
def new_store(request, tmp_path):
    """Gives the URL of an empty store of the named kind."""

    def url_of(kind):
        name = f"s{secrets.token_hex(6)}"
        if kind == "redis":
            return f"{request.getfixturevalue('redis_url')}?prefix={name}"
        if kind == "postgres":
            return f"{request.getfixturevalue('postgres_url')}?schema={name}"
        return f"sqlite:///{tmp_path}/data/{name}.db"

    return url_of


@pytest.fixture(params=STORES)
def store(request, new_store):
    return new_store(request.param)


def pytest_generate_tests(metafunc):
    """A test that asks for `integration` runs on each of HTTP's, and on MCP's if it is marked `tools_too`."""
    named = (mark.args[0] for mark in metafunc.definition.iter_markers("parametrize"))
    if "integration" in metafunc.fixturenames and not any("integration" in each for each in named):
        on_tools = metafunc.definition.get_closest_marker("tools_too")
        every = INTEGRATIONS + ON_GRANIAN + (TOOL_SERVERS if on_tools else ())
        metafunc.parametrize("integration", every)


def pytest_collection_modifyitems(items):
    """A store knows nothing of the server, so one is enough for Granian."""

    def is_wanted(item):
        given = item.callspec.params if hasattr(item, "callspec") else {}
        return given.get("integration") not in ON_GRANIAN or given.get("store") in (None, "sqlite")

    items[:] = filter(is_wanted, items)


@pytest.fixture
def facilitator(stack):
    return stack.enter_context(FaultyFacilitator())


@pytest.fixture
def clock():
    return Clock("2027-01-31T12:00:00")


@pytest.fixture
def sell_on(stack, facilitator):
    """Start a real server that sells `routes` through the named integration."""

    def start(integration, routes, handler=None, **settings):
        return stack.enter_context(open_shop(integration, routes, handler, facilitator, settings))

    return start


@pytest.fixture
def sell(sell_on, integration):
    """Through every integration."""
    return lambda *arguments, **settings: sell_on(integration, *arguments, **settings)


@pytest.fixture
def sell_anywhere(sell, store):
    """Through every integration, on every store."""
    return lambda *arguments, **settings: sell(*arguments, store=store, **settings)


@pytest.fixture
def sell_at(stack, facilitator):
    """Start a real server with one of the sites of `support/sites.py`."""
    return lambda *given, **more: stack.enter_context(open_site(facilitator, *given, **more))


@pytest.fixture
def pricing(stack):
    def load(config=None, **settings):
        loaded = Pricing(config, **{"pay_to": SELLER, "store": "memory://"} | settings)
        stack.callback(loaded.close)
        return loaded

    return load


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


@pytest.fixture(scope="session")
def chain():
    from .support.chain import local_chain

    with local_chain() as running:
        yield running


def pytest_addoption(parser):
    parser.addoption(
        "--fail-on-our-warnings",
        action="store_true",
        help="Fail the run if the package does something deprecated, or leaves something open.",
    )


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_sessionfinish(session):
    """After pytest's own summary, so that the end of a log says why its run failed."""
    yield
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if reporter is None:
        return
    if os.environ.get("CI") and reporter.stats.get("skipped"):
        reporter.write_line("A skipped test fails the run in CI.", red=True)
        session.exitstatus = pytest.ExitCode.TESTS_FAILED
    warned = "\n".join(warning.message for warning in reporter.stats.get("warnings", ()))
    ours = our_warnings(warned)
    if ours and session.config.getoption("--fail-on-our-warnings"):
        reporter.write_line("\n".join(["", "These warnings fail the run:", *ours]), red=True)
        session.exitstatus = pytest.ExitCode.TESTS_FAILED
