"""Whether channels can be sold over, and what they earn collected. No money moves."""

import os
import time
from collections.abc import Iterator
from contextlib import suppress
from importlib.util import find_spec

from ...errors import ConfigError, RequestError, StoreError
from ...flow import drive
from ...ledger.channels.records import owing_channels
from ...protocol.channels.signatures import channel_id, voucher_digest
from ...protocol.channels.vouchers import NOT_FOUND, Config, Voucher
from ...protocol.networks import Payee
from ...protocol.requirements import PaymentOption
from ...protocol.schemes.channel_offer import ChannelTerms, limits_on, may_have_channels
from ...protocol.schemes.escrow import NoState
from ...store import is_in_memory
from ..channels.collecting import LAST_COMMAND
from ..shop import Shop
from .results import Result

# Hosts that run an app only while it has a request, by a variable that each sets.
_FREEZING_HOSTS = {
    "AWS_LAMBDA_FUNCTION_NAME": "AWS Lambda",
    "K_SERVICE": "Cloud Run",
    "FUNCTIONS_WORKER_RUNTIME": "Azure Functions",
    "VERCEL": "Vercel",
}
_COLLECT = "x402-pricing channels collect"


def check_channels(
    shop: Shop, terms: ChannelTerms, payees: list[Payee], store_url: str | None
) -> Iterator[Result]:
    """The facilitator must have said what it supports."""
    supported, delays = shop.services.facilitator.supported, []
    usable = [payee for payee in payees if may_have_channels(payee)]
    if not usable:
        yield Result(
            "problem", "channels need an EVM asset that moves under EIP-3009, such as USDC"
        )
    for payee in usable:
        try:
            option = terms.checked_option(supported, payee, 60, upfront=False)
        except ConfigError as error:
            yield Result("problem", f"channels are not offered: {error}")
            continue
        delays.append(int(str(option.extra["withdrawDelay"])))
        yield _try_a_look(shop, option, delays[-1])
        if terms.authorizer is None:
            yield from _check_delegate(limits_on(supported, option.network).signs_refunds)
    if is_in_memory(store_url):
        yield Result("problem", "the store is in memory, so uncollected vouchers are lost at exit")
    if find_spec("coincurve") is None:
        yield Result("warning", "vouchers are checked slowly; install x402-pricing[channels]")
    if delays:
        yield from _check_collecting(shop, min(delays) / 4)


def check_what_is_left(shop: Shop) -> Iterator[Result]:
    """For an app that has turned channels off."""
    with suppress(StoreError):  # which is reported by itself
        owing = owing_channels(shop.store).values()
        if any(not each.trouble or each.needs_a_person for each in owing):
            yield Result("warning", f"channels are off, and some still owe; run {_COLLECT}")


def _try_a_look(shop: Shop, option: PaymentOption, delay: int) -> Result:
    """At a new channel. All is well if it is said to be empty."""
    from eth_account import Account

    account, network = Account.create(), option.network
    parties = (account.address, account.address, option.pay_to, option.extra["receiverAuthorizer"])
    payer, signer, receiver, authorizer = (str(each).lower() for each in parties)
    config = Config(payer, signer, receiver, authorizer, option.asset.lower(), delay, f"0x{0:064}")
    channel = channel_id(config.on_the_wire(), network)
    signature = account.unsafe_sign_hash(voucher_digest(channel, 1, network)).signature
    try:
        drive(
            shop.services.escrow.look(Voucher(channel, network, config, 1, signature.to_0x_hex()))
        )
    except NoState as refusal:
        if refusal.reason != NOT_FOUND:
            return Result(
                "problem", f"a channel on {network} cannot be read: {refusal.reason}; set rpc"
            )
    except RequestError:
        return Result("problem", f"the facilitator does not verify vouchers on {network}; set rpc")
    return Result("ok", f"channels are offered on {network}, with a withdrawal delay of {delay} s")


def _check_delegate(signs_refunds: bool | None) -> Iterator[Result]:
    fix = "set channels.authorizer_key to a key of your own"
    if signs_refunds is False:
        yield Result("warning", f"the facilitator signs no refunds, so buyers get none; {fix}")
    elif signs_refunds is None:
        risk = "if it signs one for any caller, a buyer can take back what is unclaimed"
        yield Result(
            "warning", f"the facilitator does not say who may ask it for a refund: {risk}; {fix}"
        )


def _check_collecting(shop: Shop, every: float) -> Iterator[Result]:
    try:
        owing = owing_channels(shop.store).values()
        ran_at = shop.store.transact(lambda txn: txn.get(LAST_COMMAND), write=False) or 0
    except StoreError:  # which is reported by itself
        return
    if troubled := sum(1 for channel in owing if channel.needs_a_person):
        yield Result(
            "problem",
            f"{troubled} of the channels are overdue or cannot be claimed; see channels list",
        )
    host = next(
        (name for variable, name in _FREEZING_HOSTS.items() if variable in os.environ), None
    )
    schedule = f"run {_COLLECT} at least every {every / 60:.0f} minutes"
    if time.time() - ran_at < every:
        yield Result("ok", f"{_COLLECT} ran {time.time() - ran_at:.0f} s ago")
    elif host:
        yield Result(
            "problem", f"{host} freezes an idle app, which then collects nothing; {schedule}"
        )
    else:
        yield Result(
            "warning", f"the app collects only while it runs; if its host may freeze it, {schedule}"
        )
