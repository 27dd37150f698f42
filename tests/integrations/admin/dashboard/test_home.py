"""Home and the report."""

import pytest
from playwright.sync_api import expect

from x402_pricing import surge
from x402_pricing.testing import Buyer

from .browsing import MARKUP, error_at, exported, press, row_of, tab_to, visit


def test_watching_sales(page, shop):
    visit(page, "view=live")
    expect(page.locator("#recent")).to_contain_text("No payments yet.")
    shop.buy("/ai", "POST", json={"model": MARKUP})
    shop.facilitator.faults["settle"].append("drop")
    shop.buy()
    expect(page.locator("#total-revenue")).to_have_text("$0.50")
    expect(page.locator("#conversion")).to_have_text("50.0%")
    expect(page.locator("#by-route")).to_contain_text("POST /ai")
    expect(page.locator("#recent")).to_contain_text(f'rule 1: body.model is "{MARKUP}" → $0.50')
    expect(page.locator("#attention")).to_contain_text("1 payment needs attention")
    expect(page.locator("#test-network")).to_contain_text("Base Sepolia")
    expect(page.locator("#engines h3")).to_have_text(f"Surge price: {MARKUP}")
    expect(page.locator("#engines .legendtext")).to_have_text(["Demand", "Raw", "Smoothed"])
    Buyer(shop.facilitator.sandbox, "$0").request(shop.http, "GET", "/x")
    expect(page.locator("#declines td")).to_contain_text(["insufficient", "1"])


def test_it_shows_a_capacity(open_page, sell_on, clock):
    shop = sell_on("asgi", {"GET /x": surge("$0.01", capacity="30/min", max="$1")}, clock=clock)
    for _ in range(6):
        shop.buy()
    page = open_page(shop.pricing)
    visit(page, "view=live")
    expect(page.locator("#engines .hint")).to_contain_text("of 30/min · 5 served · 1 turned away")
    expect(page.locator("#engines .legendtext")).to_have_text(["Demand", "Capacity", "Price"])


@pytest.mark.parametrize(
    ("zone", "date", "words"),
    [
        ("America/Los_Angeles", "2027-01-30", "Jan 30, 2027"),
        ("UTC", "2027-01-31", "Jan 31, 2027"),
        ("Asia/Katmandu", "2027-01-31", "Jan 31, 2027"),
    ],
)
@pytest.mark.parametrize("is_the_browsers", [True, False])
def test_a_sale_is_on_the_same_day_on_every_page(
    open_page, sell_on, clock, zone, date, words, is_the_browsers
):
    clock.set("2027-01-31T05:00:00")
    shop = sell_on("asgi", {"GET /x": "$0.50"}, clock=clock)
    shop.buy()
    page = open_page(shop.pricing, timezone_id=zone if is_the_browsers else "Pacific/Honolulu")
    visit(page, "span=30d")
    if not is_the_browsers:
        page.get_by_label("Time zone").select_option(zone)
    expect(page.locator("#recent time")).to_contain_text(words)
    expect(page.locator("#revenue-chart .bars .point")).to_have_count(30)
    bars = page.evaluate("document.getElementById('revenue-chart').data[0]")
    assert (len(bars["x"]), bars["x"][bars["y"].index(0.5)]) == (30, f"{date} 00:00:00")

    page.get_by_role("link", name="Report").click()
    page.get_by_role("link", name=date).click()
    expect(page.locator("#payment-list time")).to_contain_text(words)
    for box in ("Since", "Through"):
        expect(page.locator("#payments").get_by_label(box)).to_have_value(date)
    assert len(exported(page)) == 1


def test_a_period_is_kept_in_the_address_and_has_every_route(open_page, sell_on, clock):
    shop = sell_on("asgi", {f"GET /{number}": "$0.011111" for number in range(9)}, clock=clock)
    for number in range(9):
        clock.set(f"2027-01-{10 + number}T23:59:59")
        shop.buy(f"/{number}")
    page = open_page(shop.pricing)
    visit(page, "view=live")
    home, revenue = page.locator("#live"), page.locator("#total-revenue")
    press(home.get_by_role("link", name="Today"))
    expect(page.locator("#spans [aria-current=true]")).to_have_text("Today")
    expect(revenue).to_have_text("$0.011111")
    tab_to(home.get_by_label("Since"))
    page.keyboard.type("01102027")
    home.get_by_label("Through").fill("2027-01-17")
    expect(revenue).to_have_text("$0.088888")
    assert "since=2027-01-10&until=2027-01-18" in page.url

    page.reload()
    expect(revenue).to_have_text("$0.088888")
    expect(page.locator("#by-route tbody tr")).to_have_count(8)
    home.get_by_label("Through").fill("2027-01-02")
    assert "not before “Since”" in error_at(home.get_by_label("Through"))
    expect(revenue).to_be_hidden()
    page.go_back()
    expect(home.get_by_label("Through")).to_have_value("2027-01-17")
    expect(revenue).to_be_visible()


def test_closing_last_month(open_page, sell_on, clock):
    shop = sell_on("asgi", {"GET /x": "$0.50", "GET /y": "$0.000003"}, clock=clock)
    for moment, path in [("2026-12-31", "/x"), ("2027-01-01", "/x"), ("2027-01-31", "/y")]:
        clock.set(f"{moment}T12:00:00")
        shop.buy(path)
    clock.set("2027-02-01T00:00:00")
    shop.buy()
    page = open_page(shop.pricing)
    visit(page, "view=report")
    press(page.get_by_role("link", name="Last month"))
    total = ["Total", "2", "$0.500003", "0", "$0.00", "$0.500003"]
    expect(page.locator("#report-rows tfoot td")).to_have_text(total)
    expect(page.get_by_role("link", name="Last month")).to_be_focused()
    for by, keys in [("route", ["GET /x", "GET /y"]), ("price", ["$0.50", "$0.000003"])]:
        page.locator("#report").get_by_label("By").select_option(by)
        for key in keys:
            expect(row_of(page, "report-rows", key)).to_have_count(1)
        expect(page.locator("#report-rows tfoot td")).to_have_text(total)
    assert {row["revenue"] for row in exported(page)} == {"0.5", "0.000003"}


@pytest.mark.parametrize("by_keyboard", [False, True])
def test_the_latest_payments_hold_still_while_they_are_in_use(page, shop, by_keyboard):
    first = shop.buy("/ai", "POST", json={}).headers["payment-id"]
    visit(page, "view=live")
    link = page.locator("#recent a").first
    tab_to(link) if by_keyboard else link.hover()
    node = link.element_handle()
    shop.buy("/ai", "POST", json={"model": MARKUP})
    expect(page.locator("#total-payments")).to_have_text("2")
    assert (page.locator("#recent a").count(), node.evaluate("(a) => a.isConnected")) == (1, True)
    if by_keyboard:
        page.keyboard.press("Enter")
    else:
        page.mouse.down()
        page.wait_for_event("response")
        page.mouse.up()
    expect(page.locator("#payment-detail")).to_contain_text(first)
    page.go_back()
    expect(page.locator("#recent a")).to_have_count(2)


def test_a_link_shows_the_same_days_in_another_zone(open_page, sell_on, clock):
    clock.set("2027-02-01T05:00:00")
    shop = sell_on("asgi", {"GET /x": "$0.50"}, clock=clock)
    shop.buy()
    sender = open_page(shop.pricing, timezone_id="America/Los_Angeles")
    visit(sender, "view=report&since=2027-01-01&until=2027-02-01")
    reader = open_page(shop.pricing, timezone_id="Asia/Kolkata")
    link = sender.url.partition("#")[2]
    visit(reader, link)
    expect(row_of(reader, "report-rows", "2027-01-31")).to_contain_text("$0.50")
    reader.goto(f"/dashboard#{link}&route=/x")
    expect(reader.locator("#problem")).to_contain_text("does not take “route”")
    expect(reader.locator("#report-rows table")).to_be_hidden()
