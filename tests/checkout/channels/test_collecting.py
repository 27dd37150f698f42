"""From earned to collected: by itself, by the command, through faults, and ahead of a withdrawal."""

import json
import time
from decimal import Decimal
from pathlib import Path

import pytest
import yaml

from x402_pricing.flow import drive
from x402_pricing.ledger.channels.records import every_channel, save_channel
from x402_pricing.testing import Buyer, Sandbox

from ...support.commands import cli
from ...support.facilitator import refusal
from ...support.operators import admin_of
from ...support.servers import at_once, eventually
from ...support.shops import SELLER, reason

PREFIX = "invalid_batch_settlement_evm_"
CLAIM, SWEEP = ("settle", "claim"), ("settle", "settle")
CENT = Decimal("0.01")


def buyers_of(shop, count):
    """Each has bought once."""
    buyers = [Buyer(shop.facilitator.sandbox) for _ in range(count)]
    assert {buyer.request(shop.http, "GET", "/x").status_code for buyer in buyers} == {200}
    shop.facilitator.channel_calls.clear()
    return buyers


def rewrite(shop, **fields):
    """Every channel's record, as the passing of time would."""
    store = shop.pricing._shop.store
    for key, channel in every_channel(store):
        store.transact(lambda txn, k=key, c=channel: save_channel(txn, k, c._replace(**fields)))


def withdraw(shop, buyer):
    shop.facilitator.sandbox.start_withdrawal(buyer.address)
    shop.facilitator.sandbox.finish_withdrawal(buyer.address)


def test_it_runs_by_amount_and_on_one_worker(channel_shop, store):
    shops = [channel_shop(store=store, channels={"collect_at": "$0.03"}) for _ in range(3)]
    for shop in shops[:2]:
        buyers_of(shop, 1)
    time.sleep(0.8)
    assert shops[0].received() == 0
    shops[2].buy()
    eventually(lambda: not any(entry["uncollected"] for entry in shops[0].ledger))
    assert shops[0].facilitator.channel_calls[2:] == [CLAIM, SWEEP]
    assert shops[0].received() == 3 * CENT


def test_it_runs_by_age_with_no_more_requests(channel_shop, store):
    shop = channel_shop(store=store, channels={"collect_after": "1s"})
    shop.buy()
    assert shop.received() == 0
    eventually(lambda: shop.received() == CENT)


def test_it_runs_within_a_quarter_of_the_delay_whatever_is_set(channel_shop):
    shop = channel_shop(channels={"collect_after": "30d", "withdraw_delay": "15m"})
    shop.buy()
    rewrite(shop, unclaimed_since=time.time() - 226)
    eventually(lambda: shop.received() == CENT)


def test_a_channel_that_cannot_be_claimed_is_flagged_and_holds_up_no_other(channel_shop):
    flagged = []
    shop = channel_shop(on_flagged=flagged.append)
    buyers = buyers_of(shop, 5)
    withdraw(shop, buyers[2])
    for _ in range(2):
        assert len(shop.collect().problems) == 1
    assert shop.received() == 4 * CENT
    assert [payment.payer for payment in flagged] == [buyers[2].address]
    assert "$0.01 on its channel cannot be claimed" in flagged[0].attention
    first = shop.channels()[0]
    assert (first["payer"], first["uncollected"]) == (buyers[2].address, "0.01")
    assert first["attention"].startswith("cannot be claimed")


def test_a_flagged_channel_sells_nothing_until_it_has_been_claimed(channel_shop):
    shop = channel_shop()
    shop.buy()
    shop.facilitator.faults["settle"] += [refusal("a_reason_that_nobody_knows")] * 2
    assert shop.collect().problems
    assert reason(shop.buy()) == "channel_unclaimable"
    assert not shop.collect().problems
    assert (shop.buy().status_code, shop.channels()[0]["attention"]) == (200, None)


@pytest.mark.parametrize("policy", [None, {}], ids=["official", "hosted"])
@pytest.mark.parametrize(
    "faults",
    [["do and drop"], ["drop"], [None, "do and drop"], [None, "drop"], [(429, {})]],
    ids=["claim landed", "claim lost", "sweep landed", "sweep lost", "rate limit"],
)
def test_a_lost_answer_collects_nothing_twice(channel_shop, facilitator, policy, faults):
    facilitator.sandbox = Sandbox(_batch_policy=policy)
    shop = channel_shop()
    buyers_of(shop, 2)
    facilitator.faults["settle"] += faults
    shop.collect()
    assert not shop.collect().problems
    assert shop.received() == 2 * CENT
    assert [(entry["uncollected"], entry["attention"]) for entry in shop.ledger] == [
        (None,) * 2
    ] * 2
    transfers = admin_of(shop.pricing).get("/api/channels").json()["transfers"]
    assert [each["amount"] for each in transfers] == ["0.02"]


def test_a_claim_that_a_dead_worker_made_is_found(channel_shop, facilitator):
    facilitator.sandbox = Sandbox(_batch_policy={})
    shop = channel_shop()
    channel = shop.by_hand()
    channel.send(channel.deposit(50_000, 10_000))
    [(key, record)] = every_channel(shop.pricing._shop.store)
    claim = shop.pricing._shop.services.escrow.claim([(record.voucher(key), 10_000)])
    assert drive(claim).accepted
    assert not shop.collect().problems
    assert shop.received() == CENT


def test_a_sweep_that_does_not_see_the_claim_yet_is_sent_again(channel_shop):
    shop = channel_shop()
    shop.buy()
    shop.facilitator.faults["settle"] += [None, refusal(PREFIX + "nothing_to_settle")]
    assert not shop.collect().problems
    assert shop.received() == CENT


def test_claims_keep_to_the_facilitators_limit(channel_shop, facilitator):
    facilitator.sandbox = Sandbox(_batch_policy={"maxClaimsPerBatch": 2})
    shop = channel_shop()
    buyers_of(shop, 5)
    assert not shop.collect().problems
    assert (facilitator.channel_calls, shop.received()) == ([CLAIM] * 3 + [SWEEP], 5 * CENT)


def test_collecting_beside_sales_misses_nothing(channel_shop, store):
    shop = channel_shop(store=store, channels={"collect_at": "$0.01"})
    buyers = buyers_of(shop, 3)
    at_once(3, lambda n: [buyers[n].request(shop.http, "GET", "/x") for _ in range(15)])
    eventually(lambda: shop.received() == shop.earned() == 48 * CENT)


def test_between_two_looks_no_more_than_max_unchecked_is_sold(channel_shop):
    shop = channel_shop(channels={"max_unchecked": "$0.05"})
    channel = shop.by_hand()
    channel.send(channel.deposit(1_000_000, 10_000))
    withdraw(shop, shop.buyer)  # at once, as no chain would allow
    statuses = [channel.send(channel.voucher(n * 10_000)).status_code for n in (2, 3, 4, 5, 6, 6)]
    assert (statuses, shop.earned()) == ([200] * 4 + [402] * 2, 5 * CENT)


def test_a_withdrawal_is_seen_once_the_last_look_is_old(channel_shop):
    shop = channel_shop()
    shop.buy()
    shop.facilitator.sandbox.start_withdrawal(shop.buyer.address)
    rewrite(shop, seen_at=time.time() - 601)
    assert reason(shop.buy()) == "channel_withdrawing"
    eventually(lambda: shop.received() == CENT)
    shop.facilitator.sandbox.finish_withdrawal(shop.buyer.address)
    assert shop.spent == CENT


def test_nothing_is_sold_on_an_old_look_while_nobody_can_give_a_new_one(channel_shop):
    shop = channel_shop()
    shop.buy()
    shop.facilitator.down = True
    assert shop.buy().status_code == 200
    rewrite(shop, seen_at=time.time() - 601)
    assert shop.buy().status_code == 502


def test_an_overdue_channel_sells_nothing_and_calls_for_a_person(channel_shop):
    shop = channel_shop()
    shop.buy()
    shop.facilitator.faults["settle"] += [(429, {})] * 100
    rewrite(shop, unclaimed_since=time.time() - 43_201)
    assert shop.buy().status_code in (503, 402)
    eventually(lambda: "cannot be claimed" in str(shop.outcomes))
    shop.facilitator.faults["settle"].clear()
    assert not shop.collect().problems
    assert shop.buy().status_code == 200


@pytest.fixture
def configured(channel_shop, store, facilitator):
    settings = {"pay_to": SELLER, "facilitator": facilitator.url, "store": store, "channels": True}
    Path("pricing.yaml").write_text(yaml.safe_dump(settings | {"routes": {"GET /x": "$0.01"}}))
    return channel_shop({"GET /x": "$0.01", "GET /y": "$0.05"}, store=store)


def test_the_commands_and_reports_tell_earned_from_collected(configured):
    shop, config = configured, ("-c", "pricing.yaml")
    shop.buy()
    assert cli("channels", "collect", *config).out.startswith(f"collected $0.01 for {SELLER}")
    assert cli("channels", "collect", *config).out == "nothing to collect\n"
    for path in ("/x", "/y"):
        shop.buy(path)
    shop.get("/x", headers=shop.sign())

    listed = cli("channels", "list", *config).out.splitlines()
    assert listed[1].split()[1:] == [shop.buyer.address, "$0.93", "$0.07", "$0.01", "$0.06", "open"]
    assert json.loads(cli("channels", "list", "--json", *config).out)["total"]["earned"] == "0.07"
    assert "$0.06 is still to be collected" in cli("payments", *config).out
    assert "UNCOLLECTED" in cli("report", *config).out
    admin = admin_of(shop.pricing)
    for by, uncollected in {"route": ["0.05", "0.01"], "price": ["0.01", "0.05"]}.items():
        report = admin.get(f"/api/report?by={by}").json()
        assert [row["uncollected"] for row in report["rows"]] == uncollected
        assert (report["total"]["revenue"], report["total"]["collected"]) == ("0.08", "0.02")
    assert admin.get("/api/report?until=2020-01-01").json()["total"]["uncollected"] == "0"
    metrics = admin.get("/metrics").text.splitlines()
    assert {"x402_channels_uncollected_dollars 0.06", "x402_channels_in_trouble 0.0"} < set(metrics)

    withdraw(shop, shop.buyer)
    failed = cli("channels", "collect", *config)
    assert (failed.code, "owes $0.06" in failed.out) == (1, True)
    assert "cannot be claimed" in cli("channels", "list", *config).out


def test_a_debt_whose_flag_is_cleared_is_written_off(configured):
    shop, config = configured, ("-c", "pricing.yaml")
    payment_id = shop.buy().headers["payment-id"]
    withdraw(shop, shop.buyer)
    assert [cli("channels", "collect", *config).code for _ in range(2)] == [1, 1]
    assert cli("payments", "resolve", payment_id, *config).code == 0
    assert cli("channels", "collect", *config).code == 0
    assert cli("check", "pricing.yaml", "--live").code == 0
    [channel] = shop.channels()
    assert (channel["state"], channel["attention"], channel["uncollected"]) == (
        "written off",
        None,
        "0.01",
    )
    assert "x402_channels_in_trouble 0.0" in admin_of(shop.pricing).get("/metrics").text


def test_the_command_with_another_facilitator_harms_no_channel(configured):
    configured.buy()
    settings = yaml.safe_load(Path("pricing.yaml").read_text()) | {"facilitator": "sandbox"}
    Path("other.yaml").write_text(yaml.safe_dump(settings))
    failed = cli("channels", "collect", "-c", "other.yaml")
    assert (failed.code, "the settings of the app that sold" in failed.out) == (1, True)
    assert (configured.buy().status_code, configured.channels()[0]["state"]) == (200, "open")


def test_what_is_owed_is_collected_after_channels_are_turned_off(configured, channel_shop, store):
    configured.buy()
    configured.pricing.close()
    settings = yaml.safe_load(Path("pricing.yaml").read_text()) | {"channels": False}
    Path("pricing.yaml").write_text(yaml.safe_dump(settings))
    assert "channels are off, and some still owe" in cli("check", "pricing.yaml", "--live").out

    shop = channel_shop(channels=False, store=store)
    assert "uncollected_dollars 0.01" in admin_of(shop.pricing).get("/metrics").text
    shop.get("/x")
    rewrite(shop, unclaimed_since=time.time() - 3600)
    eventually(lambda: shop.get("/x") and shop.received() == CENT)
    eventually(lambda: "x402_channels" not in admin_of(shop.pricing).get("/metrics").text)
    assert "channels are off" not in cli("check", "pricing.yaml", "--live").out


def test_a_copy_of_the_store_is_collected_from(configured):
    configured.buy()
    target = "sqlite:///copy.db"
    copied = cli("store", "copy", configured.pricing._shop.settings.root.store, target)
    assert copied.code == 0, copied.err
    options = ("-c", "pricing.yaml", "--store", target)
    report = json.loads(cli("report", "--format", "json", *options).out)
    assert report["total"]["uncollected"] == "0.01"
    assert (cli("channels", "collect", *options).code, configured.received()) == (0, CENT)


def test_the_live_check_wants_a_schedule_on_a_host_that_freezes(configured, monkeypatch):
    checked = cli("check", "pricing.yaml", "--live")
    assert (checked.code, "ok: channels are offered on eip155:84532" in checked.out) == (0, True)
    assert "set channels.authorizer_key" in checked.out
    monkeypatch.setenv("AWS_LAMBDA_FUNCTION_NAME", "shop")
    checked = cli("check", "pricing.yaml", "--live")
    assert (checked.code, "channels collect at least every 360 minutes" in checked.out) == (1, True)
    cli("channels", "collect", "-c", "pricing.yaml")
    assert cli("check", "pricing.yaml", "--live").code == 0


def test_the_live_check_finds_what_would_lose_money(facilitator):
    facilitator.sandbox = Sandbox(_batch_policy={"minWithdrawDelay": 3600})
    settings = {"pay_to": SELLER, "facilitator": facilitator.url, "store": "memory://"}
    Path("pricing.yaml").write_text(
        yaml.safe_dump(settings | {"channels": {"withdraw_delay": "15m"}})
    )
    checked = cli("check", "pricing.yaml", "--live")
    assert checked.code == 1
    assert (
        "problem: channels are not offered: the facilitator allows a delay of 3600" in checked.out
    )
    assert "problem: the store is in memory, so uncollected vouchers are lost" in checked.out
