"""`payments refund`, on a real EVM through the official facilitator."""

import csv
import io
import json
import subprocess
import time

import pytest

from x402_pricing import metered
from x402_pricing.ledger import refunding
from x402_pricing.protocol.chain import transfers as chain_module

from ..support.commands import cli
from ..support.facilitator import FaultyFacilitator, refusal
from ..support.postgres import sql
from ..support.servers import CLI, at_once

FUNDS, CENT = 5_000_000, 10_000


@pytest.fixture
def facilitator(stack, chain):
    return stack.enter_context(FaultyFacilitator(chain.facilitator))


@pytest.fixture
def shop(sell_on, store, chain, facilitator, monkeypatch):
    """It has sold one thing for a cent."""
    monkeypatch.setenv("X402_STORE", store)
    monkeypatch.setenv("X402_FACILITATOR_URL", facilitator.url)
    monkeypatch.setenv("X402_REFUND_KEY", chain.new_buyer(FUNDS, False).key.hex())
    monkeypatch.setattr(chain_module, "WAIT", 0)
    routes = {"GET /x": "$0.01", "GET /metered": metered("$0.50")}
    shop = sell_on("asgi", routes, lambda call: call.payment.charge("$0.01"), reconcile=False)
    shop.buyer = chain.buyer(FUNDS)
    shop.id = shop.buy().headers["payment-id"]
    shop.net = lambda: FUNDS - chain.balance(shop.buyer.address)
    return shop


def refund(shop, *more):
    return cli("payments", "refund", shop.id, *more)


def test_a_refund_is_paid_once_and_shows_in_the_ledger(shop):
    first, second = refund(shop), refund(shop)
    transaction = shop.facilitator.transfers[-1]["transaction"]
    assert first.out == f"{shop.id}: refunded $0.01 to {shop.buyer.address}, in {transaction}\n"
    assert (second.code, "in full" in second.err, shop.net()) == (1, True, 0)
    [row] = csv.DictReader(io.StringIO(cli("payments", "--format", "csv").out))
    assert (row["state"], row["charged"], row["refunded"]) == ("settled", "0.01", "0.01")
    assert json.loads(row["refunds"])[0]["transaction"] == transaction
    assert "$0.01 has been refunded" in cli("payments").out


def test_each_refund_is_audited_once_and_a_full_one_clears_a_sellers_flag(shop):
    shop.pricing.flag(shop.id, "odd")
    shop.facilitator.faults["settle"].append("do and drop")
    for more in (["--amount", "0.004"], ["--amount", "0.004"], [], []):
        refund(shop, *more)
    _, *changes = shop.pricing._shop.store.scan("audit")
    assert {(each["kind"], each["action"], each["record_id"]) for each in changes} == {
        ("payments", "refund", shop.id)
    }
    assert [
        (each["before"]["refunded"], each["after"]["refunded"], each["after"]["attention"])
        for each in changes
    ] == [(None, "0.004", "odd"), ("0.004", "0.01", None)]
    shop.pricing.flag(shop.id, "odd")
    assert shop.ledger[0]["attention"] == "odd"


def test_a_refund_is_found_by_its_transaction_and_with_sql(shop, store):
    transaction = refund(shop).out.split()[-1]
    assert shop.id in cli("payments", "--transaction", transaction).out
    if store.startswith("postgres"):
        query = f"SELECT payment_id, amount::text, state, transaction FROM {store.partition('=')[2]}.refunds"
        assert sql(store, query) == [(shop.id, "0.01", "sent", transaction)]


def test_parts_never_repeat_and_never_pass_the_charge(shop):
    shop.id = shop.buy("/metered").headers["payment-id"]
    steps = [
        ("0.02", "only $0.01"),
        ("0", "above zero"),
        ("0.0000015", "steps of $0.000001"),
        ("-1", "negative"),
        ("0.004", ""),
        ("$0.0040", "refunded already"),
        ("0.007", "only $0.006"),
        ("0.001", ""),
    ]
    for amount, complaint in steps:
        result = refund(shop, f"--amount={amount}")
        assert (result.code, complaint in result.err) == (bool(complaint), True), result.err
    assert shop.net() == CENT + 5_000
    assert ("$0.005" in refund(shop).out, shop.net()) == (True, CENT)


@pytest.mark.parametrize("with_rpc", [False, True])
@pytest.mark.parametrize("fault", ["drop", "do and drop"])
def test_a_refund_whose_answer_is_lost_is_finished_by_running_it_again(
    shop, chain, monkeypatch, fault, with_rpc
):
    shop.facilitator.faults["settle"].append(fault)
    assert "run this again" in refund(shop, "--amount", "0.004").err
    assert "refund is unfinished" in cli("payments", "reconcile").out
    assert "unfinished" in refund(shop, "--amount", "0.003").err
    shop.facilitator.faults["settle"].append(refusal("insufficient_funds"))
    assert "run this again" in refund(shop).err  # a refusal now says nothing of the first attempt
    if with_rpc:
        monkeypatch.setenv("X402_RPC_URL", chain.rpc_url)
    assert ("$0.004" in refund(shop).out, shop.net()) == (True, 6_000)
    [sent] = shop.ledger[0]["refunds"]
    assert (sent["state"], bool(sent["transaction"])) == ("sent", with_rpc or fault == "drop")


def test_a_command_that_is_killed_after_sending_has_left_its_record(shop, chain):
    def settle_and_kill():
        on_record.append(shop.ledger[0]["refunds"][0]["state"])
        chain.facilitator("/settle", shop.facilitator.last_request)
        command.kill()
        return "drop"

    on_record = []
    shop.facilitator.faults["settle"].append(settle_and_kill)
    command = subprocess.Popen([*CLI, "payments", "refund", shop.id])
    assert (command.wait(), on_record) == (-9, ["unknown"])
    assert (refund(shop).code, shop.net(), shop.ledger[0]["refunded"]) == (0, 0, "0.01")


def test_refunds_at_once_pay_once(shop, chain):
    account = chain.new_buyer(FUNDS, False)

    def send(_):
        try:
            return shop.pricing._shop.refunding(shop.id, "test").send(account, None).sent
        except ValueError:
            return False

    assert any(at_once(6, send))
    assert (shop.net(), len(shop.ledger[0]["refunds"])) == (0, 1)


def test_an_unfinished_refund_moves_to_another_wallet_only_once_it_is_void(
    shop, chain, monkeypatch
):
    shop.facilitator.faults["settle"].append("drop")
    with monkeypatch.context() as briefly:
        briefly.setattr(refunding, "_LIFE", 2)
        refund(shop)
    monkeypatch.setenv("X402_REFUND_KEY", chain.new_buyer(FUNDS, False).key.hex())
    assert "that wallet's key" in refund(shop).err
    monkeypatch.setenv("X402_RPC_URL", chain.rpc_url)
    time.sleep(3)
    assert (refund(shop).code, shop.net()) == (0, 0)


def test_an_empty_refund_wallet_leaves_nothing_on_record(shop, chain, monkeypatch):
    monkeypatch.setenv("X402_REFUND_KEY", chain.new_buyer(0, False).key.to_0x_hex())
    assert ("holds enough" in refund(shop).err, shop.ledger[0]["refunds"]) == (True, None)


def test_only_a_settled_payment_is_refunded_and_that_clears_its_flag(shop):
    shop.facilitator.faults["settle"].append("do and drop")
    shop.id = shop.buy().json()["paymentId"]
    assert "payments reconcile" in refund(shop).err
    assert cli("payments", "reconcile").code == 1
    assert (refund(shop).code, cli("payments", "reconcile").code, shop.net()) == (0, 0, CENT)
    shop.facilitator.faults["settle"].append(refusal("insufficient_funds"))
    shop.id = shop.buy().json()["paymentId"]
    assert "moved no money" in refund(shop).err
    assert "no payment with this id" in cli("payments", "refund", "pay_0").err


def test_a_refund_needs_a_key_and_a_named_facilitator(shop, monkeypatch):
    # Should the guard fail, the refund still goes nowhere but to loopback.
    monkeypatch.setattr(
        "x402_pricing.protocol.facilitator.clients.DEFAULT_FACILITATOR_URL", shop.facilitator.url
    )
    monkeypatch.delenv("X402_FACILITATOR_URL")
    assert "no facilitator is named" in refund(shop).err
    for key, problem in (("", "is not set"), ("0xdeadbeef", "not a private key")):
        monkeypatch.setenv("X402_REFUND_KEY", key)
        message = refund(shop).err
        assert (problem in message, "deadbeef" in message) == (True, False)
    assert shop.net() == CENT


def test_a_refund_is_recorded_as_the_chain_shows_it(shop, chain, monkeypatch):
    monkeypatch.setenv("X402_RPC_URL", chain.rpc_url)
    shop.facilitator.faults["settle"].append(refusal("insufficient_funds"))
    assert "nothing was sent" in refund(shop, "--amount", "0.004").err
    landed = chain.facilitator("/settle", shop.facilitator.last_request)["transaction"]
    assert f"refunded $0.004 to {shop.buyer.address}, in {landed}" in refund(shop).out
    shop.facilitator.faults["settle"].append((200, {"success": True, "transaction": landed}))
    assert "may not have been paid" in refund(shop).err
    assert (shop.ledger[0]["refunded"], shop.net()) == ("0.004", 6_000)
    assert (refund(shop).code, shop.ledger[0]["refunded"], shop.net()) == (0, "0.01", 0)
