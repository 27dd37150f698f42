import pytest
from playwright.sync_api import expect

from ....support.operators import KEYS
from .browsing import MARKUP, clipboard, error_at, named, press, row_of, visit


def opens(shop, key):
    records = shop.pricing._shop.records
    records.refresh()
    return bool(records.buyer_with([key]))


def test_buyers_with_their_balances_and_passes(page, shop):
    shop.get("/tab")
    shop.buy("/pass")
    visit(page, "view=buyers")
    for text in (MARKUP, "1 month: $0.80 of $1.00", "GET /pass until"):
        expect(page.locator("#buyer-list")).to_contain_text(text)
    page.get_by_role("link", name=MARKUP).click()
    expect(page.locator("#payment-list")).to_contain_text("a pass for 2 hours")


def test_search_takes_whatever_the_page_displays(page, shop):
    key, wallet = shop.new_key(), shop.buyer.address
    value = key.headers["authorization"].split()[1]
    shop.get("/tab")
    shop.buy("/pass", headers=key.headers)
    visit(page, "view=buyers")
    rows, search = page.locator("#buyer-list tbody tr"), page.get_by_label("Search buyers")
    shown = row_of(page, "buyer-list", "a buyer").locator(".mono").all_inner_texts()
    assert len(shown) == 3
    for text in (*shown, wallet, wallet.lower(), "A BUYER ", "GET /pass", value):
        for typed, count in ((text, 1), ("", 2)):
            search.fill(typed)
            page.keyboard.press("Enter")
            expect(rows).to_have_count(count)
            expect(row_of(page, "buyer-list", "a buyer")).to_contain_text("GET /pass")
            assert value not in page.url


@pytest.mark.parametrize("slip", ["double click", "Enter twice", "Escape", "back"])
def test_a_new_key_cannot_be_lost_by_a_slip(phone, shop, admin, slip):
    visit(phone, "view=live")
    phone.get_by_role("link", name="Buyers").click()
    dialog = phone.locator("#editor")
    press(named(phone, "New key"))
    phone.keyboard.type("Acme")
    if slip == "double click":
        named(dialog, "Create").dblclick(delay=150)
    else:
        phone.keyboard.press("Enter")
    if slip == "Enter twice":
        phone.keyboard.press("Enter")
    key = dialog.locator("pre").inner_text()
    if slip == "back":
        phone.go_back()
    for _ in range(3 * (slip == "Escape")):
        phone.keyboard.press("Escape")
    if slip != "Enter twice":
        named(dialog, "Done").click()
        assert "Copy the key first" in error_at(dialog.get_by_label("I have this key"))
    expect(dialog.locator("pre")).to_be_visible()
    press(dialog.locator(".secret button"))
    expect(dialog.get_by_label("I have this key")).to_be_checked()
    press(named(dialog, "Done"))
    expect(dialog).to_be_hidden()
    assert (clipboard(phone), opens(shop, key), admin.get(KEYS).json()["count"]) == (key, True, 1)
    assert key not in phone.content()


def test_each_dialog_names_its_key_and_gives_the_focus_back(page, shop, admin):
    key = shop.new_key()
    hint = admin.get(KEYS).json()["virtual_keys"][0]["hint"]
    visit(page, "view=buyers")
    dialog, row = page.locator("#editor"), row_of(page, "buyer-list", "a buyer")

    def take_the_new_key(action):
        press(named(dialog, action))
        value = dialog.locator("pre").inner_text()
        dialog.get_by_label("I have this key").check()
        press(named(dialog, "Done"))
        expect(row.locator(":focus")).to_have_count(1)
        return value

    press(named(row, "Rotate"))
    expect(dialog.locator("h2")).to_have_text(f"Rotate the key of a buyer ({hint})?")
    rotated = take_the_new_key("Rotate")
    expect(named(row, "Rotate")).to_be_focused()

    press(named(row, "Rotate"))
    expect(dialog).to_be_visible()
    admin.delete(f"{KEYS}/{key.id}")
    press(named(dialog, "Rotate"))
    expect(dialog).to_contain_text("This key was revoked")
    assert not opens(shop, rotated)
    restored = take_the_new_key("Restore")
    assert opens(shop, restored)

    named(row, "Revoke").dblclick()
    assert opens(shop, restored)
    press(named(dialog, "Revoke"))
    expect(row.locator(".badge")).to_have_text("Revoked")
    expect(row.locator(":focus")).to_have_count(1)
    page.get_by_role("link", name="Audit trail").click()
    actions = ["Revoked key", "Restored key", "Revoked key", "Rotated key", "Created key"]
    expect(page.locator("#audit-list td:nth-child(2)")).to_have_text(actions)
