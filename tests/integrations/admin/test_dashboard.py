"""In headless Chromium."""

import json
import shutil

import pytest
import yaml
from playwright.sync_api import expect, sync_playwright

from x402_pricing import access_pass, match, surge, tab, tokens, when
from x402_pricing.integrations.admin import AdminApp
from x402_pricing.integrations.cli.loopback import serving

from ...support.commands import cli, price_of
from ...support.operators import OVERRIDES, PRICES, TOKEN, admin_of, created, fee, metric, override
from ...support.shops import Answer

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
        "GET /tab": tab("$0.80", "P1M", "$1"),
        "GET /pass": access_pass("$0.25", "2h"),
    }
    return sell_on("asgi", routes, identify=lambda request: MARKUP, reconcile=False)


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
    shop.buy()
    expect(page.locator("#total-revenue")).to_have_text("$0.50")
    expect(page.locator("#conversion")).to_have_text("50.0%")
    expect(page.locator("#by-route")).to_contain_text("POST /ai")
    expect(page.locator("#recent")).to_contain_text(f'rule 1: body.model is "{MARKUP}" → $0.50')
    expect(page.locator("#attention")).to_contain_text("1 payment needs attention")
    expect(page.locator("#test-network")).to_contain_text("Base Sepolia")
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

    dialog = page.locator("#editor")
    page.locator("#overrides").get_by_text("Edit").click()
    expect(dialog.get_by_label("Dollars")).to_have_value("1")
    dialog.get_by_label("Applies to").select_option("A provider")
    dialog.get_by_label("Provider", exact=True).fill("openai")
    dialog.get_by_label("Dollars").fill("0.15")
    dialog.get_by_text("Add a rate").click()
    dialog.get_by_label("Rate", exact=True).last.select_option("output_cost_per_token")
    dialog.get_by_label("Dollars").last.fill("0")
    for pattern, shown in (("*gpt*", "one *, at its end"), ("gpt-5*", "these tokens are free")):
        dialog.get_by_label("Models").fill(pattern)
        dialog.get_by_text("Save", exact=True).click()
        expect(dialog).to_contain_text(shown)
    dialog.get_by_text("Done").click()
    expect(page.locator("#overrides")).to_contain_text("Input tokens: $0.15 per million")
    [saved] = admin_of(shop.pricing).get(OVERRIDES).json()["pricing_overrides"]
    assert (saved["match_type"], saved["provider_id"], saved["patch"]) == (
        "wildcard",
        "openai",
        {"input_cost_per_token": 1.5e-7, "output_cost_per_token": 0},
    )

    page.get_by_text("New price").click()
    dialog.get_by_label("Charges for").select_option("fee")
    for label, text in {
        "Name": "Pro",
        "Id, as routes name it": "fee_pro",
        "Price ($)": "0.8",
    }.items():
        dialog.get_by_label(label, exact=True).fill(text)
    dialog.get_by_text("Save").click()
    expect(page.locator("#objects")).to_contain_text("$0.80 for 1 month")
    page.locator("#objects").get_by_text("Delete").click()
    dialog.get_by_role("button", name="Delete").click()
    expect(page.locator("#objects")).to_contain_text("No price objects")
    page.get_by_role("link", name="Audit trail").click()
    actions = ["Deleted price", "Created price", "Changed override", "Created override"]
    expect(page.locator("#audit-list td:nth-child(2)")).to_have_text(actions)
    expect(page.locator("#audit-list")).to_contain_text("pattern: gpt-4o → gpt-5*")


def test_a_form_that_is_saved_untouched_changes_nothing(page, shop):
    admin = admin_of(shop.pricing)
    tiers = [{"upTo": 0, "unitPrice": "0"}, {"upTo": None, "unitPrice": "0.000000000000000000001"}]
    included = {"type": "metered", "issueAfterReset": 5, "isSoftLimit": True}
    static = {"type": "static", "config": {"dpi": [600]}}
    for fields in (
        metric(model="volume", properties={"tiers": tiers}, description=MARKUP),
        metric(model="percentage", properties={"percentage": "0.029", "maxCharge": "100"}),
        metric(
            model="dynamic", properties={"minPrice": "0", "maxPrice": "2"}, billingCadence="P1M2D"
        ),
        metric(
            paymentTerm="in_arrears", feature={"featureId": "a", "entitlementTemplate": included}
        ),
        fee(properties={"unitPrice": "10"}, billingCadence="PT12H", paymentTerm="in_arrears"),
        fee(
            properties={"unitPrice": "1"},
            billingCadence="P0D",
            feature={"featureId": "a", "entitlementTemplate": static},
        ),
    ):
        created(admin, PRICES, fields)

    def stored():
        return [price | {"updatedAt": None} for price in admin.get(PRICES).json()["data"]]

    before = stored()
    page.goto(f"/dashboard#view=prices&token={TOKEN}")
    for number in range(len(before)):
        page.locator("#objects").get_by_text("Edit").nth(number).click()
        page.get_by_text("Save").click()
        expect(page.locator("#editor")).to_be_hidden()
    assert stored() == before
    assert admin.get("/api/governance/audit").json()["count"] == 2 * len(before)


def test_finding_exporting_and_resolving_payments(page, shop):
    shop.facilitator.faults["settle"].append("drop")
    for _ in range(27):
        shop.buy("/ai", "POST", json={})
    unknown, oldest, *_ = shop.ledger
    rows = page.locator("#payment-list tr.opens")
    page.goto(f"/dashboard#view=payments&token={TOKEN}")
    expect(rows).to_have_count(25)
    expect(rows.first.locator("time")).to_contain_text(oldest["time"][:4])
    page.get_by_role("button", name="Next").click()
    expect(rows.locator(".badge")).to_have_text(["Settled", "Needs attention"])
    page.go_back()
    expect(rows).to_have_count(25)

    page.get_by_label("Status").select_option("Settled")
    with page.expect_download() as download:
        page.get_by_text("Export CSV").click()
    assert (
        download.value.path().read_text() == cli("payments", "--format=csv", "--state=settled").out
    )
    page.get_by_label("Search payments").fill(oldest["transaction"])
    page.keyboard.press("Enter")
    expect(rows).to_have_count(1)
    rows.get_by_text("POST /ai").click()
    for text in (oldest["id"], oldest["transaction"], "no rule matched", MARKUP):
        expect(page.locator("#payment-detail")).to_contain_text(text)

    page.get_by_role("link", name="Home").click()
    page.locator("#attention").click()
    expect(rows).to_have_count(1)
    rows.get_by_role("link").click()
    page.get_by_role("button", name="Resolve").click()
    page.get_by_label("What the chain shows").select_option("no")
    page.get_by_text("Record it").click()
    expect(page.locator("#payment-detail h2")).to_contain_text("Not charged")
    assert (shop.ledger[0]["id"], shop.states[0]) == (unknown["id"], "released")

    page.get_by_role("button", name="Correct").click()
    page.get_by_label("What the chain shows").select_option("yes")
    page.get_by_text("Record it").click()
    expect(page.locator("#payment-detail")).to_contain_text("nothing was delivered")


def test_a_model_calls_page_shows_its_usage(page, sell_on):
    steps = [{"type": "compaction", "input_tokens": 60_000, "output_tokens": 9}]
    reply = {"usage": {"input_tokens": 1200, "output_tokens": 5, "iterations": steps, "cost": 0.01}}
    seller = sell_on("asgi", {"POST /x": tokens()}, lambda call: Answer(json.dumps(reply).encode()))
    paid = seller.buy("/x", "POST", json={"model": "claude-haiku-4-5", "messages": []})
    page.goto(f"/dashboard#view=payment&id={paid.headers['payment-id']}&token={TOKEN}")
    for text in ("Input tokens1,200", "Step 1: input tokens60,000", "Reported cost$0.01"):
        expect(page.locator("#payment-detail")).to_contain_text(text)


def test_buyers_with_their_keys_balances_and_passes(page, shop):
    shop.get("/tab")
    shop.buy("/pass")
    page.goto(f"/dashboard#view=buyers&token={TOKEN}")
    buyers, dialog = page.locator("#buyer-list"), page.locator("#editor")
    for text in (MARKUP, "1 month: $0.80 of $1.00", "GET /pass until"):
        expect(buyers).to_contain_text(text)
    page.get_by_text("New key").click()
    dialog.get_by_label("The buyer's name").fill("Acme")
    dialog.get_by_text("Create").click()
    key = dialog.locator("pre").inner_text()
    dialog.get_by_text("Done").click()
    assert shop.pricing._shop.records.buyer_with([key])
    buyers.get_by_text("Revoke").click()
    dialog.get_by_role("button", name="Revoke").click()
    expect(buyers.locator(".badge")).to_have_text("Revoked")
    buyers.get_by_role("link", name=MARKUP).click()
    expect(page.locator("#payment-list")).to_contain_text("a pass for 2 hours")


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
