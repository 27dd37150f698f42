"""The network and the token."""

from contextlib import ExitStack

import pytest
from playwright.sync_api import expect

from x402_pricing.integrations.admin import AdminApp
from x402_pricing.integrations.cli.loopback import serving

from ....support.operators import TOKEN
from ....support.servers import free_port
from .browsing import named, visit

UNREACHABLE = "The server cannot be reached."


@pytest.mark.parametrize("wrong", ["wrong", "пароль"])
def test_signing_in(phone, wrong):
    phone.goto("/dashboard")
    for token, shown in ((wrong, "That token was not accepted."), (TOKEN, "No payments yet.")):
        phone.get_by_label("Admin token").fill(token)
        phone.keyboard.press("Enter")
        expect(phone.get_by_text(shown)).to_be_visible()
    expect(phone.locator("#problem")).to_be_hidden()


def test_a_restart_with_another_token(open_page, shop):
    port, other = free_port(), "another-token-\N{SNOWMAN}-for-tests"
    page = open_page(f"http://127.0.0.1:{port}")
    with ExitStack() as server:
        server.enter_context(serving(AdminApp(shop.pricing, token=TOKEN), port))
        visit(page, "span=today")
    expect(page.locator("#problem")).to_contain_text(UNREACHABLE)
    with serving(AdminApp(shop.pricing, token=other), port):
        expect(page.locator("#problem")).to_contain_text("no longer accepts your token")
        page.get_by_label("Admin token").fill(other)
        page.keyboard.press("Enter")
        expect(page.locator("#spans [aria-current=true]")).to_have_text("Today")
        expect(page.locator("#problem")).to_be_hidden()


@pytest.mark.parametrize(
    ("fail", "words"),
    [
        (lambda route: route.abort(), UNREACHABLE),
        (lambda route: route.fulfill(status=502, body="<h1>Bad Gateway</h1>"), "status 502"),
    ],
    ids=["no connection", "a proxy's page"],
)
def test_every_view_recovers_by_itself(page, shop, fail, words):
    shop.buy()
    visit(page, "view=live")
    for view in ("Report", "Payments", "Buyers", "Prices", "Audit trail", "Simulator", "Home"):
        page.route("**/*", fail)
        page.get_by_role("navigation").get_by_role("link", name=view).click()
        expect(page.locator("#problem")).to_contain_text(words)
        expect(page.locator("section table:visible")).to_have_count(0)
        page.unroute("**/*")
        expect(page.locator("#problem")).to_be_hidden()
        expect(page.locator("section:visible:not(.unknown)")).to_have_count(1)


@pytest.mark.parametrize("part", ["about", "plotly.js"])
def test_signing_in_goes_on_when_the_network_is_back(page, part):
    page.route(f"**/dashboard/{part}", lambda route: route.abort())
    page.goto(f"/dashboard#token={TOKEN}")
    expect(page.locator("#problem")).to_contain_text(UNREACHABLE)
    page.unroute(f"**/dashboard/{part}")
    expect(page.locator("#revenue-chart")).to_contain_text("No revenue in this period.")
    expect(page.locator("#problem")).to_be_hidden()


def test_a_form_keeps_what_was_typed(phone):
    visit(phone, "view=buyers")
    named(phone, "New key").click()
    phone.keyboard.type("Acme")
    phone.context.set_offline(True)
    phone.keyboard.press("Enter")
    expect(phone.locator("#editor-problem")).to_contain_text(UNREACHABLE)
    expect(phone.locator("#editor-problem")).to_be_in_viewport()
    phone.context.set_offline(False)
    phone.keyboard.press("Enter")
    expect(phone.locator("#editor h2")).to_have_text("The new key of Acme")
    expect(phone.locator("#editor-problem")).to_be_hidden()


def test_a_form_outlasts_a_token_that_is_refused(page):
    visit(page, "view=buyers")
    named(page, "New key").click()
    page.keyboard.type("Acme")
    page.route("**/virtual-keys", lambda route: route.fulfill(status=401), times=1)
    page.keyboard.press("Enter")
    expect(page.get_by_label("Admin token")).to_be_focused()
    page.keyboard.type(TOKEN)
    page.keyboard.press("Enter")
    expect(page.locator("#editor").get_by_label("Name")).to_have_value("Acme")
