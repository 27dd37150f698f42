import pytest
from playwright.sync_api import expect

from .browsing import DESK, PHONE, faults_of_access, press, row_of, visit

OWED = "Of this revenue, $0.02 is collected, and $0.01 is still in channels."


@pytest.fixture
def seller(sell_on):
    """It has earned $0.03 over one channel, and collected $0.02."""
    shop = sell_on("asgi", {"GET /x": "$0.01"}, channels=True)
    shop.collect = lambda: shop.pricing._shop.collecting().run_for_all()
    for _ in range(2):
        shop.buy()
    shop.collect()
    shop.buy()
    return shop


def test_every_sum_tells_earned_from_collected(open_page, seller):
    page = open_page(seller.pricing)
    for view in ("live", "report", "payments"):
        visit(page, f"view={view}")
        expect(page.locator(f"#{view}-uncollected")).to_have_text(OWED)
    visit(page, f"view=payment&id={seller.ledger[-1]['id']}")
    expect(page.locator("#payment-detail")).to_contain_text("$0.01 is still in its channel")

    seller.collect()
    page.reload()
    expect(page.locator("#payment-detail")).to_contain_text("CollectedIn full")
    visit(page, "view=live")
    expect(page.locator("#total-revenue")).to_have_text("$0.03")
    expect(page.locator("#live-uncollected")).to_be_hidden()


@pytest.mark.parametrize("viewport", [DESK, PHONE])
def test_the_page_of_channels(open_page, seller, facilitator, viewport):
    page = open_page(seller.pricing, viewport=viewport)
    visit(page, "view=live")
    faults = faults_of_access(page)
    press(page.get_by_role("link", name="still in channels"))
    amounts = page.locator("#channel-list tfoot .number")
    expect(amounts).to_have_text(["$0.03", "$0.02", "$0.01", "$0.97"])
    expect(page.get_by_role("link", name="Channels")).to_have_attribute("aria-current", "true")
    expect(row_of(page, "channel-transfers", "Collected")).to_contain_text("$0.02")
    assert faults + faults_of_access(page) == []

    seller.buyer.refund(seller.http, "/x")
    page.reload()
    expect(row_of(page, "channel-transfers", "Deposit returned")).to_contain_text("$0.97")
    page.locator("#channel-list a").click()
    expect(page.locator("#payment-list tbody tr")).to_have_count(3)


def test_an_app_with_no_channels_has_no_page_of_them(page):
    visit(page, "view=live")
    expect(page.locator("nav a:visible")).not_to_contain_text(["Channels"])
    expect(page.get_by_role("link", name="Buyers")).to_be_visible()
