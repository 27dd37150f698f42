import pytest
from playwright.sync_api import expect

from ....support.operators import OVERRIDES, PRICES, TOKEN, created, fee, metric, override
from ....support.shops import amount
from .browsing import MARKUP, error_at, named, press, row_of, visit


def try_request(page, url):
    page.get_by_label("URL").fill(url)
    page.keyboard.press("Enter")
    return page.locator("#explanation b")


def test_editing_records(page, admin):
    created(admin, OVERRIDES, override(name=MARKUP))
    visit(page, "view=prices")
    expect(page.locator("#routes")).to_contain_text("$0.02 \N{EN DASH} $0.50")
    assert TOKEN not in page.url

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
    named(dialog, "Save anyway").click()
    expect(page.locator("#overrides")).to_contain_text("Input tokens: $0.15 per million")
    [saved] = admin.get(OVERRIDES).json()["pricing_overrides"]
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
    named(dialog, "Save").click()
    expect(page.locator("#objects")).to_contain_text("$0.80 for 1 month")
    page.locator("#objects").get_by_text("Delete").click()
    expect(dialog).to_contain_text("“Pro”? Within a second, the routes that name fee_pro answer")
    dialog.get_by_role("button", name="Delete").click()
    expect(page.locator("#objects")).to_contain_text("No price objects")
    page.get_by_role("link", name="Audit trail").click()
    actions = ["Deleted price", "Created price", "Changed override", "Created override"]
    expect(page.locator("#audit-list td:nth-child(2)")).to_have_text(actions)
    expect(page.locator("#audit-list")).to_contain_text("pattern: gpt-4o → gpt-5*")


def test_a_form_that_is_saved_untouched_changes_nothing(page, admin):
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

    before = admin.get(PRICES).json()["data"]
    visit(page, "view=prices")
    for number in range(len(before)):
        named(page.locator("#objects"), "Edit").nth(number).click()
        named(page, "Save").click()
        expect(page.locator("#editor")).to_be_hidden()
    assert admin.get(PRICES).json()["data"] == before
    assert admin.get("/api/governance/audit").json()["count"] == len(before)


def test_only_what_was_edited_is_sent(page, admin):
    given = {"percentage": "0.029", "minCharge": "0.01", "maxCharge": "5"}
    price = created(admin, PRICES, metric(model="percentage", properties=given))
    rates = {"input_cost_per_token": 0.000001, "output_cost_per_token": 0.000002}
    rule = created(admin, OVERRIDES, override(patch=rates))["pricing_override"]
    visit(page, "view=prices")
    dialog = page.locator("#editor")

    named(page.locator("#objects"), "Edit").click()
    dialog.get_by_label("Description").fill("Escrow")
    dialog.get_by_label("At most").fill("")
    admin.patch(f"{PRICES}/{price['id']}", json={"properties": given | {"percentage": "0.05"}})
    page.keyboard.press("Enter")
    expect(row_of(page, "objects", "Escrow").locator("td").nth(2)).to_have_text(
        "5%, at least $0.01"
    )
    expect(named(page.locator("#objects"), "Edit")).to_be_focused()

    named(page.locator("#overrides"), "Edit").click()
    dialog.get_by_label("Dollars").first.fill("3")
    theirs = {"name": "Theirs", "patch": rates | {"output_cost_per_token": 0.000009}}
    admin.put(f"{OVERRIDES}/{rule['id']}", json=theirs)
    page.keyboard.press("Enter")
    expect(row_of(page, "overrides", "Theirs")).to_contain_text(
        "$3.00 per millionOutput tokens: $9"
    )


@pytest.mark.parametrize(
    ("priced", "typed", "words"),
    [
        ("percentage", {"Rate (%)": "150"}, "a percentage from 0 to 100"),
        ("percentage", {"Rate (%)": "2,9"}, "a percentage from 0 to 100"),
        ("percentage", {"Rate (%)": "1", "At most": "1", "At least": "2"}, "not above “At most”"),
        ("dynamic", {"Up to ($)": "1", "From": "2"}, "not above “Up to”"),
        ("standard", {"Price ($)": "1", "Id, as": "pages"}, "bm_ and then only letters"),
        ("standard", {"Price ($)": "1", "Name": " "}, "a name of up to 200"),
        ("standard", {"Price ($)": "1", "Settings that": "{"}, "a JSON object"),
        ("standard", {"Price ($)": "1", "Settings that": "[]"}, "a JSON object"),
        ("standard", {"Price ($)": "1", "Every": "999999"}, "at most 200 years"),
        ("volume", {"Price of a unit": "1", "Up to": ""}, "only the last has no limit"),
    ],
)
def test_an_error_is_at_its_field_in_the_forms_words(phone, admin, priced, typed, words):
    visit(phone, "view=prices")
    named(phone, "New price").click()
    dialog = phone.locator("#editor")
    for label, choice in {"Priced": priced, "Period": "months", "Feature": "static"}.items():
        dialog.get_by_label(label, exact=True).select_option(choice)
    for label, text in ({"Name": "A", "Id, as": "bm_a", "Feature's id": "a"} | typed).items():
        fields = dialog.locator(f'[aria-label^="{label}"]:visible').all()
        for field in fields:
            field.fill(text)
    named(dialog, "Save").click()
    assert words in error_at(dialog.locator(f'[aria-label^="{[*typed][-1]}"]:visible').first)
    assert admin.get(PRICES).json()["data"] == []


def test_an_override_is_given_to_a_buyer_by_name(phone, shop, admin):
    key = shop.new_key()
    visit(phone, "view=prices")
    named(phone, "New override").click()
    dialog = phone.locator("#editor")
    for label, text in {"Name": "Theirs", "Models": "gpt-4o", "Dollars": "1"}.items():
        dialog.get_by_label(label, exact=True).fill(text)
    dialog.get_by_label("Applies to").select_option("A buyer")
    named(dialog, "Save").click()
    picker = dialog.get_by_label("Buyer", exact=True)
    assert error_at(picker) == "Choose a buyer."
    phone.keyboard.type("a buyer")
    press(named(dialog, "Save"))
    expect(row_of(phone, "overrides", "Theirs")).to_contain_text("a buyer (x402k_")
    assert admin.get(OVERRIDES).json()["pricing_overrides"][0]["virtual_key_id"] == key.id


def test_the_price_in_force_is_marked_and_a_tried_request_follows_it(page, admin):
    for name, price in (("Old", "0.001"), ("New", "0.002")):
        created(admin, PRICES, metric(invoiceDisplayName=name, properties={"unitPrice": price}))
    visit(page, "view=prices")
    dialog = page.locator("#editor")
    expect(page.locator("#objects .badge")).to_have_text(["Superseded", "In force"])
    for url in ("/pages ", "GET /pages"):
        expect(try_request(page, url)).to_have_text("$0.002")
    named(row_of(page, "objects", "Old"), "Edit").click()
    expect(dialog).to_contain_text("changes nothing for buyers")
    page.keyboard.press("Escape")
    named(row_of(page, "objects", "New"), "Delete").click()
    expect(dialog).to_contain_text("go back to “Old”, at $0.001 each")
    named(dialog, "Delete").click()
    expect(page.locator("#explanation b")).to_have_text("$0.001")
    expect(page.locator("#objects .badge")).to_have_text(["In force"])
    page.get_by_label("URL").fill("/nowhere")
    expect(page.locator("#explanation")).to_be_empty()
    expect(try_request(page, "/nowhere")).to_have_text("No priced route")


def test_changing_a_routes_price_and_going_back(phone, shop):
    visit(phone, "view=prices")
    dialog, row = phone.locator("#editor"), row_of(phone, "routes", "GET /pass")
    expect(try_request(phone, "/pass")).to_have_text("$0.25")
    press(named(row, "Change"))
    box = dialog.get_by_label("Price")
    assert "$0.25" in box.input_value()
    box.fill("fn: os:getcwd")
    press(named(dialog, "Save"))
    assert "code" in error_at(box)
    box.fill('per_unit:\n  price: "$0.04"\n  quantity: query.n\n  default: 2')
    press(named(dialog, "Save"))
    expect(dialog).to_contain_text("pass no longer applies")
    assert amount(shop.get("/pass")) == 250_000
    press(named(dialog, "Save anyway"))
    expect(row.locator(".badge")).to_contain_text("Changed on")
    expect(named(row, "Change")).to_be_focused()
    expect(phone.locator("#explanation b")).to_have_text("$0.08")
    assert amount(shop.get("/pass")) == 80_000

    press(named(row, "Restore"))
    expect(dialog).to_contain_text("goes back to: a pass for 2 hours at $0.25")
    press(named(dialog, "Restore"))
    expect(phone.locator("#explanation b")).to_have_text("$0.25")
    expect(row.locator(":focus")).to_have_count(1)
    phone.get_by_role("link", name="Audit trail").click()
    actions = ["Restored route's price", "Changed route's price"]
    expect(phone.locator("#audit-list td:nth-child(2)")).to_have_text(actions)


def test_a_slip_in_a_routes_price_reaches_no_buyer(page, shop, admin):
    visit(page, "view=prices")
    named(row_of(page, "routes", "POST /ai"), "Change").click()
    dialog = page.locator("#editor")
    box = dialog.get_by_label("Price")
    box.fill("5")
    named(dialog, "Save").click()
    assert "could mean dollars" in error_at(box)

    admin.put("/api/route-prices", json={"route": "POST /ai", "price": "$0.16"})
    box.fill("$0")
    named(dialog, "Save").click()
    expect(dialog).to_contain_text("Someone has just changed it to: $0.16")
    press(named(dialog, "Save"))
    expect(dialog).to_contain_text("free for everyone")
    page.keyboard.press("Enter")
    box.fill("$0.0")
    named(dialog, "Save").click()
    expect(named(dialog, "Save anyway")).to_be_visible()
    assert admin.get("/api/route-prices").json()["route_prices"][0]["price"] == "$0.16"


def test_a_price_object_of_nothing_is_saved_only_on_purpose(page, shop, admin):
    created(admin, PRICES, metric(properties={"unitPrice": "0.002"}))
    visit(page, "view=prices")
    named(page.locator("#objects"), "Edit").click()
    dialog = page.locator("#editor")
    dialog.get_by_label("Price ($)").fill("$0")
    named(dialog, "Save").click()
    expect(dialog).to_contain_text("free for everyone")
    assert amount(shop.get("/pages")) == 2000
    named(dialog, "Save anyway").click()
    expect(dialog).to_be_hidden()
    assert shop.get("/pages").status_code == 200
