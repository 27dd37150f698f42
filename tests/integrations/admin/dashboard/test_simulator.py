import pytest
import yaml
from playwright.sync_api import expect

from x402_pricing.prices.demand.simulation import simulate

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


def test_it_sets_a_capacity_beside_the_curve_and_a_flat_price(page, pricing):
    visit(page, "view=simulator")
    expect(page.locator("#sim-rigid")).to_be_visible()
    for label, text in (("Capacity", "120/min"), ("Its max price", "$1"), ("Elasticity", "1")):
        page.get_by_label(label).fill(text)
    page.get_by_label("Elasticity").blur()
    expect(page.locator("#sim-rigid")).to_be_hidden()
    page.locator("#moment").fill("179")
    totals = simulate(capacity="120/min", most="$1", elasticity=1)["rows"][-1]["compared"]
    for line, each in zip(
        page.locator("#sim-compared tbody tr").all(), totals.values(), strict=True
    ):
        expect(line.locator("td").nth(1)).to_have_text(str(each["served"]))
        expect(line.locator("td").nth(2)).to_have_text(str(each["turnedAway"]))

    named(page, "Copy these").click()
    expect(page.locator("#copy-capacity")).to_have_text("Copied")
    assert "capacity: 120/min" in clipboard(page)
    assert price_of(pricing({"routes": {"POST /x": yaml.safe_load(clipboard(page))}})) == "$0.001"


@pytest.mark.parametrize(
    ("label", "text", "words"),
    [
        ("Multiplier", "0", "a multiplier above 0"),
        ("Demand", "200", "a demand of its own"),
        ("Base price", "cheap", "an amount above zero"),
        ("Base price", "$0", "an amount above zero"),
        ("Capacity", "50", "such as 50/s"),
        ("Its max price", "$0.0001", "from the base price up"),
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
