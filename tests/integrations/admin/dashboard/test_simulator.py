import pytest
import yaml
from playwright.sync_api import expect

from ....support.commands import price_of
from .browsing import MARKUP, clipboard, error_at, named, visit


def test_it_gives_settings_that_load_and_leaves_live_demand_alone(page, shop, pricing):
    visit(page, "view=simulator")
    page.get_by_label("Traffic").select_option("flood")
    page.get_by_label("Base price").fill("$0.004")
    page.get_by_label("Base price").blur()
    expect(page.locator("#yaml")).to_contain_text('base: "$0.004"')
    page.locator("#moment").fill("179")
    expect(page.locator("#sim-price")).to_have_text("$0.04")
    expect(page.locator("#sim-curve-chart .point")).to_have_count(1)

    page.get_by_label("Multiplier").first.fill("1.25")
    named(page, "Copy").click()
    expect(page.locator("#copy")).to_have_text("Copied")
    assert price_of(pricing({"routes": {"POST /x": yaml.safe_load(clipboard(page))}})) == "$0.005"
    assert shop.get("/pricing/status").json()["engines"][MARKUP]["demand"] == 0


@pytest.mark.parametrize(
    ("label", "text", "words"),
    [
        ("Multiplier", "0", "a multiplier above 0"),
        ("Demand", "200", "a demand of its own"),
        ("Base price", "cheap", "an amount above zero"),
        ("Base price", "$0", "an amount above zero"),
        ("Smoothing", "2", "from 0 (never moves) to 1"),
    ],
)
def test_wrong_settings_are_not_copied(phone, label, text, words):
    visit(phone, "view=simulator")
    phone.evaluate("navigator.clipboard.writeText('untouched')")
    field = phone.locator("#scenario").get_by_label(label).nth(-2 if label == "Demand" else 0)
    field.fill(text)
    named(phone, "Copy").click()
    assert words in error_at(field)
    assert (clipboard(phone), phone.locator("#yaml").inner_text()) == ("untouched", "")
