"""The official Python and TypeScript clients, the official facilitator, and the test chain."""

import time
from decimal import Decimal

import pytest
from eth_account import Account

from x402_pricing import metered

from ...support.clients import CHANNEL_CLIENTS
from ...support.servers import eventually
from ...support.shops import Answer, rising

each_language = pytest.mark.parametrize("language", CHANNEL_CLIENTS)


@each_language
def test_deposit_buy_top_up_and_refund(
    chain_shop, stock_client, chain, language, integration, store
):
    shop = chain_shop(integration=integration, store=store, channels={"min_deposit": "$0.03"})
    client, url = stock_client(language), f"{shop.url}/x"
    bought = [client.buy(url) for _ in range(4)]
    assert [(each.status, each.tries[-1]) for each in bought] == [
        (200, kind) for kind in ("deposit", "voucher", "voucher", "deposit")
    ]
    assert shop.facilitator.channel_calls == [("verify", "deposit"), ("settle", "deposit")] * 2
    assert [entry["uncollected"] for entry in shop.ledger] == ["0.01"] * 4

    assert client.refund(url)["amount"] == "20000"
    assert chain.balance(client.account.address) == 5_000_000 - 40_000
    assert len(shop.calls) == 4
    eventually(lambda: not any(entry["uncollected"] for entry in shop.ledger))
    assert shop.received() == shop.earned() == Decimal("0.04")


@each_language
def test_a_price_that_moves_is_paid_as_it_was_quoted(chain_shop, stock_client, language):
    shop, client = chain_shop({"GET /x": rising()}), stock_client(language)
    bought = [client.buy(f"{shop.url}/x") for _ in range(3)]
    assert [each.receipt["extra"]["chargedAmount"] for each in bought] == ["2000", "3000", "4000"]
    assert not shop.collect().problems
    assert shop.received() == shop.earned() == Decimal("0.009")


@each_language
def test_a_failed_handler_is_not_charged_and_the_next_purchase_works(
    chain_shop, stock_client, chain, language
):
    answers = iter([Answer(status=500), Answer(), Answer(status=404), Answer()])
    shop, client = chain_shop(handler=lambda call: next(answers)), stock_client(language)
    assert client.buy(f"{shop.url}/x").status == 500
    assert chain.balance(client.account.address) == 5_000_000
    assert [client.buy(f"{shop.url}/x").status for _ in range(3)] == [200, 404, 200]
    assert shop.states == ["released", "settled", "released", "settled"]
    assert shop.channels()[0]["earned"] == "0.02"


@each_language
@pytest.mark.parametrize("bought_before", [0, 1, 2], ids=["deposit", "voucher", "top-up"])
def test_a_lost_response_is_got_over_with_no_node(
    chain_shop, stock_client, language, bought_before, monkeypatch
):
    monkeypatch.setattr("x402_pricing.checkout.schemes.corrections.TIME_TO_RECOVER", 0.3)
    shop, client = chain_shop(channels={"min_deposit": "$0.02"}), stock_client(language)
    url = f"{shop.url}/x"
    for _ in range(bought_before):
        client.buy(url)
    assert client.buy(url, lose=True).thrown
    # It goes on past the next top-up, which needs its idea of the balance to be right too.
    assert [client.buy(url).status for _ in range(5)] == [402, 409, 200, 200, 200]
    assert not shop.collect().problems
    assert shop.received() == shop.earned() == Decimal("0.01") * (bought_before + 4)


@each_language
def test_with_a_node_a_lost_response_or_a_restart_fails_no_purchase(
    chain_shop, stock_client, language
):
    shop, client = chain_shop(), stock_client(language, reads_chain=True)
    url = f"{shop.url}/x"
    client.buy(url)
    client.buy(url, lose=True)
    again = client.buy(url)
    assert (again.status, again.tries) == (200, ["unpaid", "voucher", "voucher"])
    restarted = stock_client(language, reads_chain=True, account=client.account)
    assert restarted.buy(url).status == 200
    assert restarted.refund(url)["amount"] == "960000"
    after_refund = restarted.buy(url)
    assert (after_refund.status, after_refund.tries) == (200, ["unpaid", "deposit"])
    assert shop.earned() == Decimal("0.05")


@each_language
@pytest.mark.parametrize("integration", ["asgi", "flask"])
def test_requests_sent_together_take_turns(chain_shop, stock_client, language, integration, store):
    at_work, most = set(), []

    def handler(call):
        at_work.add(call.payment.id)
        time.sleep(0.05)
        most.append(len(at_work))
        at_work.remove(call.payment.id)

    shop = chain_shop({"GET /x": rising()}, handler, integration, store=store)
    client, url = stock_client(language, reads_chain=True), f"{shop.url}/x"
    client.buy(url)
    assert [each.status for each in client.buy_together(url, 4)] == [200] * 4
    assert (shop.states, max(most)) == (["settled"] * 5, 1)
    assert client.buy(url).tries == ["unpaid", "voucher"]


@each_language
def test_with_no_node_one_of_those_is_served_and_the_buyer_stays_in_step(
    chain_shop, stock_client, language
):
    shop, client = chain_shop(), stock_client(language)
    url = f"{shop.url}/x"
    statuses = [each.status for each in client.buy_together(url, 3)]
    assert (statuses.count(200), set(statuses) <= {200, 402, 409}) == (1, True)
    assert client.buy(url).tries == ["unpaid", "voucher"]
    assert shop.states == ["settled"] * 2


@each_language
def test_a_part_used_voucher_does_not_stop_its_own_buyer(chain_shop, stock_client, language):
    def handler(call):
        if call.payment.route == "GET /metered":
            call.payment.charge("$0.02")

    shop = chain_shop({"GET /x": "$0.01", "GET /metered": metered("$0.03")}, handler)
    client = stock_client(language)
    assert client.buy(f"{shop.url}/metered").receipt["extra"]["chargedAmount"] == "20000"
    # The first of these is for the very total that the metered one was signed for.
    bought = [client.buy(f"{shop.url}/x") for _ in range(3)]
    assert [each.status for each in bought] == [409, 200, 200]
    assert bought[-1].payload["voucher"]["maxClaimableAmount"] == "40000"
    assert not shop.collect().problems
    assert shop.received() == shop.earned() == Decimal("0.04")


@each_language
def test_with_its_own_key_a_seller_signs_claims_and_refunds(chain_shop, stock_client, language):
    key = Account.create()
    shop, client = chain_shop(channels={"authorizer_key": key.key.hex()}), stock_client(language)
    url = f"{shop.url}/x"
    assert client.buy(url).config["receiverAuthorizer"] == key.address
    assert not shop.collect().problems
    assert client.refund(url, 100_000)["amount"] == "100000"
    assert client.buy(url).status == 200
    assert client.refund(url)["amount"] == "880000"
    assert not shop.collect().problems
    assert shop.received() == Decimal("0.02")


@each_language
@pytest.mark.parametrize("has_rpc", [False, True])
def test_a_buyer_who_withdraws_pays_for_all_and_can_begin_again(
    chain_shop, stock_client, chain, language, has_rpc
):
    rpc = {"rpc": chain.rpc_url} if has_rpc else {}
    shop = chain_shop(channels={"max_unchecked": "$0.02"}, **rpc)
    client, url = stock_client(language, reads_chain=True), f"{shop.url}/x"
    config = client.buy(url).config
    chain.start_withdrawal(client.account, config)
    bought = [client.buy(url) for _ in range(3)]
    assert [each.error for each in bought] == [None, *["channel_withdrawing"] * 2]
    eventually(lambda: shop.received() == Decimal("0.02"))
    chain.finish_withdrawal(client.account, config)
    assert chain.balance(client.account.address) == 5_000_000 - 20_000
    again = client.buy(url)
    assert (again.status, again.tries) == (200, ["unpaid", "voucher", "deposit"])
    assert (("verify", "refund") in shop.facilitator.channel_calls) != has_rpc


def test_with_rpc_what_is_left_of_a_drained_channel_is_claimed(chain_shop, stock_client, chain):
    shop, client = chain_shop(rpc=chain.rpc_url), stock_client("python", reads_chain=True)
    url = f"{shop.url}/x"
    config = [client.buy(url) for _ in range(3)][-1].config
    chain.start_withdrawal(client.account, config, 985_000)
    chain.finish_withdrawal(client.account, config)
    assert "owes $0.015" in shop.collect().problems[0]
    assert shop.received() == Decimal("0.015")
    assert [entry["uncollected"] for entry in shop.ledger] == [None, "0.005", "0.01"]
    # Its next deposit pays the rest.
    assert client.buy(url).tries == ["unpaid", "voucher", "deposit"]
    assert not shop.collect().problems
    assert shop.received() == shop.earned() == Decimal("0.04")
