"""In headless Chromium."""

import shutil

import pytest
import yaml
from playwright.sync_api import expect, sync_playwright

from x402_pricing import match, surge, when
from x402_pricing.integrations.admin import AdminApp
from x402_pricing.integrations.cli.loopback import serving

from ..support.commands import price_of
from ..support.operators import OVERRIDES, TOKEN, admin_of, created, override

MARKUP = "<img src=x onerror=document.title='run'>"
QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
]
expect.set_options(timeout=20_000)


@pytest.fixture
def shop(sell_on):
    routes = {
        "GET /x": surge("$0.01", name=MARKUP),
        "POST /ai": match(when({"body.model": MARKUP}, "$0.50"), fallback="$0.02"),
    }
    return sell_on("asgi", routes, identify=lambda request: MARKUP)


@pytest.fixture
def page(shop, stack):
    url = stack.enter_context(serving(AdminApp(shop.pricing, token=TOKEN)))
    chromium = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    browser = stack.enter_context(sync_playwright()).chromium.launch(
        executable_path=chromium, args=QUIET
    )
    opened, errors, requested = stack.enter_context(browser).new_page(base_url=url), [], []
    opened.on("pageerror", lambda error: errors.append(error))
    opened.on("request", lambda request: requested.append(request.url))
    yield opened
    assert (errors, opened.title(), opened.locator("main img").count()) == ([], "x402-pricing", 0)
    assert all(address.removeprefix("blob:").startswith(url) for address in requested)


def test_signing_in_and_watching_sales(page, shop):
    page.goto("/dashboard")
    for token, shown in (("wrong", "That token was not accepted."), (TOKEN, "No payments yet.")):
        page.get_by_label("Admin token").fill(token)
        page.get_by_text("Open the dashboard").click()
        expect(page.get_by_text(shown)).to_be_visible()
    shop.buy("/ai", "POST", json={"model": MARKUP})
    shop.facilitator.faults["settle"].append("drop")
    unknown = shop.buy().json()["paymentId"]
    expect(page.locator("#total-revenue")).to_have_text("$0.50")
    expect(page.locator("#conversion")).to_have_text("50.0%")
    expect(page.locator("#by-route")).to_contain_text("POST /ai")
    expect(page.locator("#recent")).to_contain_text(f'rule 1: body.model is "{MARKUP}" → $0.50')
    expect(page.locator("#attention")).to_contain_text(unknown)
    expect(page.locator("#engines h3")).to_have_text(f"Surge price: {MARKUP}")
    expect(page.locator("#engines .legendtext")).to_have_text(["Demand", "Raw", "Smoothed"])
    page.set_viewport_size({"width": 390, "height": 800})
    page.reload()
    expect(page.locator("#recent table")).to_be_visible()
    assert page.evaluate("document.documentElement.scrollWidth") <= 390


def test_trying_a_request_and_editing_records(page, shop):
    created(admin_of(shop.pricing), OVERRIDES, override(name=MARKUP))
    page.goto(f"/dashboard#view=prices&token={TOKEN}")
    expect(page.locator("#routes")).to_contain_text("$0.02 \N{EN DASH} $0.50")
    assert TOKEN not in page.url
    page.get_by_label("URL").fill("/x")
    page.get_by_text("Explain the price").click()
    expect(page.locator("#explanation li")).to_have_text(["$0.01", "surge x1 at demand 0"])

    page.locator("#overrides").get_by_text("Edit").click()
    for text, place, shown in (
        ('{"pattern": ""}', "#editor-problem", "pattern"),
        ('{"pattern": "gpt-5"}', "#overrides", "gpt-5"),
    ):
        page.locator("#editor-text").fill(text)
        page.get_by_text("Save").click()
        expect(page.locator(place)).to_contain_text(shown)
    page.get_by_text("New price").click()
    page.get_by_text("Save").click()
    expect(page.locator("#objects")).to_contain_text("bm_pages")
    page.on("dialog", lambda dialog: dialog.accept())
    page.locator("#objects").get_by_text("Delete").click()
    expect(page.locator("#objects")).to_contain_text("No price objects")


def test_the_simulator_gives_settings_that_load_and_leaves_live_demand_alone(page, shop, pricing):
    page.goto(f"/dashboard#view=simulator&token={TOKEN}")
    page.get_by_label("Traffic").select_option("flood")
    page.get_by_label("Multiplier").first.fill("1.25")
    page.get_by_label("Base price").fill("$0.004")
    page.get_by_label("Base price").blur()
    expect(page.locator("#yaml")).to_contain_text('base: "$0.004"')
    page.locator("#moment").fill("179")
    expect(page.locator("#sim-price")).to_have_text("$0.04")
    expect(page.locator("#sim-curve-chart .point")).to_have_count(1)
    route = yaml.safe_load(page.locator("#yaml").inner_text())
    assert price_of(pricing({"routes": {"POST /x": route}})) == "$0.005"
    assert shop.get("/pricing/status").json()["engines"][MARKUP]["demand"] == 0
