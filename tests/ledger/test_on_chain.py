"""With `rpc` set, a real EVM decides what became of a payment."""

import copy
import threading

import pytest
from eth_utils import function_abi_to_4byte_selector
from x402.mechanisms.evm import constants as evm
from x402.mechanisms.evm.signers import EthAccountSignerWithRPC
from x402.mechanisms.evm.types import AUTHORIZATION_TYPES

from x402_pricing import ConfigError, access_pass, metered
from x402_pricing.protocol.chain import transfers as core

from ..support.chain import local_chain, serve_json
from ..support.clients import official_client
from ..support.commands import cli
from ..support.facilitator import DoAndSay, FaultyFacilitator, refusal
from ..support.servers import eventually
from ..support.shops import OTHER_SELLER, SELLER, Answer, decoded

FUNDS, CENT = 5_000_000, 10_000
ROUTES = {
    "GET /x": "$0.01",
    "GET /metered": metered("$0.50"),
    "GET /pass": access_pass("$0.01", "1h"),
}
BOTH_SCHEMES = pytest.mark.parametrize("path", ["/x", "/metered"])


@pytest.fixture
def chain(stack):
    """One of its own, since these tests move its clock."""
    return stack.enter_context(local_chain())


@pytest.fixture
def facilitator(stack, chain):
    return stack.enter_context(FaultyFacilitator(chain.facilitator))


@pytest.fixture
def open_shop(sell_on, chain, facilitator, monkeypatch):
    def handler(call):
        call.payment.charge("$0.01")
        if call.body == b"stream":
            return Answer(iter([b"data: 1\n\n"]), media_type="text/event-stream")
        return None

    def start(integration="asgi"):
        shop = sell_on(integration, ROUTES, handler, reconcile=False)
        shop.buyer = chain.buyer(FUNDS)
        return shop

    monkeypatch.setenv("X402_RPC_URL", chain.rpc_url)
    monkeypatch.setenv("X402_FACILITATOR_URL", facilitator.url)
    monkeypatch.setattr(core, "WAIT", 0)
    return start


@pytest.fixture
def shop(open_shop):
    return open_shop()


def leave_unknown(shop, path="/x", **options):
    """Gives the settlement that the facilitator dropped."""
    shop.facilitator.faults["settle"].append("drop")
    shop.buy(path, **options)
    eventually(lambda: shop.states[-1] == "unknown")
    return copy.deepcopy(shop.facilitator.last_request)


def reconciled(shop):
    cli("payments", "reconcile")
    entry = shop.ledger[-1]
    return entry["state"], entry["charged"], entry["reason"], entry["attention"]


@pytest.mark.tools_too
def test_a_buyer_whose_settlements_answer_is_lost_gets_the_goods(open_shop, integration, chain):
    shop = open_shop(integration)
    no_receipt = DoAndSay(refusal("invalid_exact_evm_failed_to_get_receipt"))
    for path, fault in (("/x", "do and drop"), ("/metered", no_receipt)):
        shop.facilitator.faults["settle"].append(fault)
        response = shop.buy(path)
        assert (response.status_code, response.text) == (200, "the goods")
        receipt = decoded(response.headers["payment-response"])
        assert receipt["transaction"] == shop.facilitator.transfers[-1]["transaction"]
    assert (shop.states, chain.balance(SELLER)) == (["settled"] * 2, 2 * CENT)


def test_a_transfer_that_lands_within_seconds_is_waited_for(shop, chain, monkeypatch):
    def send_later():
        threading.Timer(0.7, chain.facilitator, ["/settle", shop.facilitator.last_request]).start()
        return "drop"

    monkeypatch.setattr(core, "WAIT", 20)
    shop.facilitator.faults["settle"].append(send_later)
    assert shop.buy().status_code == 200


def test_a_transfer_made_with_a_sponsored_approval_is_found(shop, chain):
    account = chain.new_buyer(FUNDS, approve_permit2=False)
    shop.facilitator.faults["settle"].append("do and drop")
    session = official_client(EthAccountSignerWithRPC(account, chain.rpc_url))
    assert session.get(f"{shop.url}/metered").status_code == 200


def test_a_transfer_that_another_sale_made_buys_no_goods_here(shop, chain):
    def another_shop_settles_first():
        chain.facilitator("/settle", shop.facilitator.last_request)

    shop.facilitator.faults["settle"].append(another_shop_settles_first)
    assert shop.buy().status_code == 504


@BOTH_SCHEMES
def test_a_late_transfer_is_found_long_after_on_a_node_with_a_narrow_range(shop, chain, path):
    shop.buy(path)  # another transfer between the same two
    settlement = leave_unknown(shop, path)
    assert reconciled(shop)[0] == "unspent"
    transaction = chain.facilitator("/settle", settlement)["transaction"]
    chain.evm.skipped, chain.evm.max_log_range = 50_000, 10
    assert reconciled(shop) == (
        "settled",
        "0.01",
        None,
        "charged, but nothing was delivered; refund the payer",
    )
    assert shop.ledger[-1]["transaction"] == transaction


@BOTH_SCHEMES
def test_only_the_chains_clock_expires_a_payment(shop, chain, path):
    leave_unknown(shop, path)
    chain.evm.skipped = 250
    assert reconciled(shop)[0] == "unspent"
    chain.evm.skipped = 302
    assert reconciled(shop) == ("released", "0", "it expired unspent", None)


@BOTH_SCHEMES
def test_a_cancelled_payment_is_not_taken_for_a_paid_one(shop, chain, path):
    shop.buy(path)
    chain.cancel(shop.buyer.account, leave_unknown(shop, path)["paymentPayload"]["payload"])
    assert reconciled(shop) == ("released", "0", "its buyer cancelled it", None)


@BOTH_SCHEMES
def test_a_buyer_who_cancels_while_waiting_gets_no_goods(shop, chain, path):
    def cancel():
        chain.cancel(shop.buyer.account, shop.facilitator.last_request["paymentPayload"]["payload"])
        return "drop"

    shop.facilitator.faults["settle"].append(cancel)
    assert (shop.buy(path).status_code, shop.states) == (402, ["refused"])


@pytest.mark.parametrize(
    ("to", "outcome"),
    [
        (OTHER_SELLER, ("released", "0", "its nonce was spent on another transfer")),
        (SELLER, ("settled", "0.000001", None)),
    ],
)
def test_a_nonce_spent_on_something_else_buys_no_pass(shop, chain, to, outcome):
    signed = leave_unknown(shop, "/pass")["paymentPayload"]["payload"]["authorization"]
    other = signed | {"to": to, "value": 1, "validAfter": 0, "validBefore": 2**40}
    signature = chain.sign(shop.buyer.account, AUTHORIZATION_TYPES, other)
    terms = [other[field["name"]] for field in AUTHORIZATION_TYPES["TransferWithAuthorization"]]
    chain.send(shop.buyer.account, chain.usdc.transferWithAuthorization(*terms, *signature))
    *found, flag = reconciled(shop)
    assert (tuple(found), bool(flag)) == (outcome, to == SELLER)
    before = chain.balance(SELLER)
    assert (shop.buy("/pass").status_code, chain.balance(SELLER) - before) == (200, CENT)


def test_a_delivered_stream_is_collected_or_else_flagged(shop, chain):
    leave_unknown(shop, "/metered", content=b"stream")
    assert (reconciled(shop), chain.balance(SELLER)) == (("settled", "0.01", None, None), CENT)
    settlement = leave_unknown(shop, "/metered", content=b"stream")
    chain.cancel(shop.buyer.account, settlement["paymentPayload"]["payload"])
    assert "delivered, but" in reconciled(shop)[3]
    assert shop.ledger[-1]["shortfall"] == "0.01"


def test_a_node_of_another_chain_is_not_believed(shop, chain, stack, monkeypatch, caplog):
    def elsewhere(_path, request):
        asked.append(request["method"])
        return {"jsonrpc": "2.0", "id": 1, "result": "0x1"}

    asked = []
    leave_unknown(shop)
    monkeypatch.setenv("X402_RPC_URL", stack.enter_context(serve_json(elsewhere)))
    assert (reconciled(shop)[0], asked) == ("unspent", ["eth_chainId"])
    assert "serves eip155:1" in caplog.text


@pytest.mark.parametrize(
    "answer", [None, [], {"result": "0x"}, {"error": {"code": -32005, "message": "slow down"}}]
)
def test_a_failing_node_decides_nothing(shop, chain, stack, monkeypatch, caplog, answer):
    def failing(_path, request):
        return answer if request["method"] == "eth_call" else chain.evm.handle(request)

    leave_unknown(shop)
    url = stack.enter_context(serve_json(failing))
    monkeypatch.setenv("X402_RPC_URL", f"{url}/v2/my-key")
    assert reconciled(shop) == ("unknown", "0.01", "rpc_unavailable", None)
    assert ("rpc node is failing" in caplog.text, "my-key" in caplog.text) == (True, False)


def test_a_command_asks_the_chain_but_never_a_facilitator_that_nobody_named(shop, monkeypatch):
    # Should this guard fail, the payment still goes nowhere but to loopback.
    monkeypatch.setattr(
        "x402_pricing.protocol.facilitator.clients.DEFAULT_FACILITATOR_URL", shop.facilitator.url
    )
    leave_unknown(shop)
    leave_unknown(shop, "/metered", content=b"stream")
    monkeypatch.delenv("X402_FACILITATOR_URL")
    calls = shop.facilitator.calls.total()
    result = cli("payments", "reconcile")
    assert (result.code, "X402_FACILITATOR_URL" in result.out) == (1, True)
    monkeypatch.delenv("X402_RPC_URL")
    assert cli("payments", "reconcile").out.count("X402_FACILITATOR_URL") == 2
    assert (shop.states, shop.facilitator.calls.total()) == (["unspent", "unknown"], calls)


def test_the_proxies_functions_are_those_that_the_sdk_calls():
    abis = [value for name, value in vars(evm).items() if "PROXY" in name and name.endswith("ABI")]
    selectors = {
        "0x" + function_abi_to_4byte_selector(function).hex()
        for abi in abis
        for function in abi
        if function["name"].startswith("settle")
    }
    assert selectors == core._WORD_OF_THE_PERMIT.keys()


def test_rpc_is_one_url_or_one_for_each_evm_network(pricing):
    url = "http://127.0.0.1:9"
    assert pricing(rpc={"base": url})._shop.settings.root.rpc == {"eip155:8453": url}
    for given, problem in (
        ("wss://127.0.0.1/key", "not an HTTP URL"),
        ({"solana": url}, "only EVM"),
    ):
        with pytest.raises(ConfigError, match=problem):
            pricing(rpc=given)


def resolve(shop, *words):
    return cli("payments", "resolve", shop.ledger[-1]["id"], *words)


@BOTH_SCHEMES
def test_an_operators_word_must_agree_with_the_chain(shop, chain, path):
    settlement = leave_unknown(shop, path)
    assert "shows that it was not charged" in resolve(shop, "--charged").err
    assert "unspent" in resolve(shop, "--not-charged").out  # it can still land
    transaction = chain.facilitator("/settle", settlement)["transaction"]
    for words in (["--not-charged"], ["--charged", "--transaction", "0x" + "cd" * 32]):
        assert transaction in resolve(shop, *words).err
    assert "refund the payer" in resolve(shop, "--charged").out
    assert (shop.ledger[-1]["state"], shop.ledger[-1]["transaction"]) == ("settled", transaction)


def test_a_success_without_a_hash_gets_the_chains(shop):
    shop.facilitator.faults["settle"].append(DoAndSay((200, {"success": True})))
    assert shop.buy().status_code == 200
    assert shop.ledger[0]["transaction"] == shop.facilitator.transfers[0]["transaction"]


def test_a_transaction_that_never_paid_is_not_kept(shop, chain):
    shop.facilitator.faults["settle"] += [refusal("settlement_pending", "0x" + "cd" * 32)] * 2
    shop.buy()
    chain.evm.skipped = 302
    assert (reconciled(shop)[0], shop.ledger[0]["transaction"]) == ("released", None)
