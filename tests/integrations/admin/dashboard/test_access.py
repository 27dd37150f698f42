"""axe-core on every page and dialog, each with something to show."""

import pytest
from playwright.sync_api import expect

from ....support.operators import OVERRIDES, PRICES, created, metric, override
from .browsing import DESK, MARKUP, PHONE, faults_of_access, named, press, visit

# A view, the part of it that has a button, and that button.
DIALOGS = {
    "buyers": [("buyers", "New key"), ("buyer-list", "Rotate"), ("buyer-list", "Revoke")],
    "prices": [
        *(("routes", "Change"), ("routes", "Restore")),
        *(("overrides", "Edit"), ("overrides", "Delete"), ("objects", "Edit")),
    ],
    "payment": [("payment", "Resolve")],
}


@pytest.mark.parametrize(
    ("viewport", "scheme"), [(DESK, "light"), (PHONE, "light"), (DESK, "dark")]
)
def test_every_page_and_dialog(open_page, shop, admin, viewport, scheme):
    key = shop.new_key()
    shop.get("/tab", headers=key.headers)
    shop.buy("/pass", headers=key.headers)
    shop.buy("/ai", "POST", json={"model": MARKUP})
    shop.facilitator.faults["settle"].append("drop")
    shop.buy()
    created(admin, OVERRIDES, override(scope_kind="virtual_key", virtual_key_id=key.id))
    for name in ("Old", MARKUP):
        created(admin, PRICES, metric(invoiceDisplayName=name))
    admin.put("/api/route-prices", json={"route": "POST /ai", "price": "$0.03"}).raise_for_status()
    page = open_page(shop.pricing, viewport=viewport, color_scheme=scheme)
    page.goto("/dashboard")
    faults = {"sign-in": faults_of_access(page)}

    for view in ("live", "report", "payments", "payment", "buyers", "prices", "audit", "simulator"):
        visit(page, f"view={view}" + f"&id={shop.ledger[-1]['id']}" * (view == "payment"))
        faults[view] = faults_of_access(page)
        for part, label in DIALOGS.get(view, ()):
            opener = named(page.locator(f"#{part}"), label).first
            press(opener)
            expect(page.locator("#editor :focus")).to_have_count(1)
            faults[part, label] = faults_of_access(page)
            page.keyboard.press("Escape")
            expect(opener).to_be_focused()
    assert {place: found for place, found in faults.items() if found} == {}
