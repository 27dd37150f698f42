import json

import pytest
from playwright.sync_api import expect

from x402_pricing import metered, tokens

from ....support.shops import Answer
from .browsing import MARKUP, error_at, exported, named, press, visit


def rows_of(page):
    return page.locator("#payment-list tbody tr")


def test_boxes_list_place_and_export_follow_the_address(page, shop):
    shop.facilitator.faults["settle"].append("drop")
    for _ in range(28):
        shop.buy("/ai", "POST", json={})
    shop.buy("/pass")
    visit(page, "view=payments")
    rows, total = rows_of(page), page.locator("#payment-total")
    status, route = page.get_by_label("Status"), page.locator("#payments").get_by_label("Route")
    expect(total).to_have_text("Total: $0.79 from 28 settled payments. 29 listed in all.")
    status.select_option("Settled")
    route.select_option("POST /ai")
    expect(total).to_contain_text("$0.54 from 27")
    press(named(page, "Next"))
    expect(rows).to_have_count(2)
    expect(named(page, "Previous")).to_be_focused()

    press(rows.last.get_by_role("link"))
    press(page.get_by_role("link", name="← Payments"))
    expect(rows).to_have_count(2)
    expect(rows.last.get_by_role("link")).to_be_focused()
    assert (status.input_value(), route.input_value()) == ("settled", "POST /ai")
    assert len(exported(page)) == 27

    for leave in ("Clear", "Payments"):
        page.get_by_role("link", name=leave, exact=True).click()
        expect(total).to_contain_text("29 listed")
        assert (status.input_value(), route.input_value(), len(exported(page))) == ("", "", 29)
        page.go_back()
        expect(status).to_have_value("settled")


def test_search_takes_whatever_the_list_displays(page, shop):
    other, key = shop.buyer, shop.new_key()
    shop.buy("/ai", "POST", json={})
    shop.buyer = type(other)(shop.facilitator.sandbox)
    shop.buy("/pass", headers=key.headers)
    wallet, wanted = shop.buyer.address, shop.ledger[-1]
    visit(page, "view=payments")
    search = page.get_by_label("Search payments")
    for text in (
        *(wanted["transaction"], f" {wallet.lower()} ", f"{wallet[:6]}…{wallet[-4:]}"),
        *(wanted["transaction"][2:], f"https://basescan.org/tx/{wanted['transaction']}#logs"),
        *("A Buyer", "buy", key.id, "GET /pass", key.headers["authorization"].split()[1]),
    ):
        search.fill(text)
        assert [row["id"] for row in exported(page)] == [wanted["id"]], text
        expect(rows_of(page)).to_have_count(1)
    assert key.headers["authorization"][20:40] not in page.url
    search.fill(wanted["id"])
    page.keyboard.press("Enter")
    expect(page.locator("#payment-detail")).to_contain_text(wanted["transaction"])
    visit(page, f"view=payments&search={wanted['id']}")
    expect(page.locator("#payment-detail")).to_contain_text(wanted["transaction"])


@pytest.mark.parametrize(
    "wrong",
    [
        "state=paid",
        "status=refused",
        "since=soon",
        "time_zone=Mars",
        "limit=3",
        "route=/a&route=/b",
    ],
)
def test_a_filter_that_cannot_work_shows_no_list(phone, shop, wrong):
    shop.buy()
    visit(phone, "view=payments")
    phone.goto(f"/dashboard#view=payments&{wrong}")
    expect(phone.locator("[role=alert]:visible")).to_be_in_viewport()
    expect(rows_of(phone)).to_be_hidden()
    phone.go_back()
    expect(rows_of(phone)).to_be_visible()
    expect(phone.locator("[role=alert]:visible")).to_have_count(0)


def test_a_route_that_is_gone_can_be_chosen(open_page, shop, pricing):
    shop.buy("/pass")
    page = open_page(
        pricing({"routes": {"GET /new": "$1"}}, store=shop.pricing._shop.settings.root.store)
    )
    visit(page, "view=payments")
    page.locator("#payments").get_by_label("Route").select_option("GET /pass")
    expect(page.locator("#payment-total")).to_contain_text("$0.25 from 1 settled payment.")
    assert "route=GET+%2Fpass" in page.url


def test_resolving_and_correcting_by_keyboard(phone, shop):
    shop.facilitator.faults["settle"].append("drop")
    shop.buy("/ai", "POST", json={})
    visit(phone, "view=live")
    press(phone.locator("#attention"))
    press(rows_of(phone).get_by_role("link"))
    press(named(phone, "Resolve"))
    expect(phone.locator("#editor h2")).to_have_text("Resolve the payment of $0.02 for POST /ai")
    phone.get_by_label("What the chain shows").select_option("yes")
    transaction = phone.locator("#editor").get_by_label("Transaction")
    transaction.fill("0x12")
    phone.keyboard.press("Enter")
    assert "64 hexadecimal digits" in error_at(transaction)
    phone.get_by_label("What the chain shows").select_option("no")
    press(named(phone, "Record it"))
    expect(phone.locator("#payment-detail h2")).to_contain_text("Not charged")
    expect(phone.locator("#payment :focus, #payment:focus")).to_have_count(1)
    assert shop.states == ["released"]

    press(named(phone, "Correct"))
    phone.get_by_label("What the chain shows").select_option("yes")
    press(named(phone, "Record it"))
    expect(phone.locator("#payment-detail")).to_contain_text("nothing was delivered")


def test_a_payments_page_says_whether_its_buyer_was_served(open_page, sell_on):
    def handle(call):
        call.payment.charge(quantity=7)
        call.payment.note(order=MARKUP)
        return Answer(status=201)

    shop = sell_on("asgi", {"GET /files/{name}": metered("$0.10", unit="$0.003")}, handle)
    payment = shop.buy("/files/a.txt?secret=1").headers["payment-id"]
    shop.pricing.flag(payment, "the file was empty")
    page = open_page(shop.pricing)
    visit(page, f"view=payment&id={payment}")
    for text in ("Path/files/a.txtResponseStatus 201", f"order{MARKUP}", "$0.003", "was empty"):
        expect(page.locator("#payment-detail")).to_contain_text(text)
    page.get_by_role("link", name="Audit trail").click()
    expect(page.locator("#audit-list")).to_contain_text("Flagged payment")


def test_a_model_calls_page_shows_its_usage(page, sell_on):
    steps = [{"type": "compaction", "input_tokens": 60_000, "output_tokens": 9}]
    reply = {"usage": {"input_tokens": 1200, "output_tokens": 5, "iterations": steps, "cost": 0.01}}
    seller = sell_on("asgi", {"POST /x": tokens()}, lambda call: Answer(json.dumps(reply).encode()))
    paid = seller.buy("/x", "POST", json={"model": "claude-haiku-4-5", "messages": []})
    visit(page, f"view=payment&id={paid.headers['payment-id']}")
    for text in ("Input tokens1,200", "Step 1: input tokens60,000", "Reported cost$0.01"):
        expect(page.locator("#payment-detail")).to_contain_text(text)
