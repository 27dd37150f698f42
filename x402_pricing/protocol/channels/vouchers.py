"""What a buyer sends over a channel, and what a facilitator says of one. Amounts are an asset's units."""

import re
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, Literal, NamedTuple

from ...values.structs import Struct
from .signatures import channel_id, signer_of, voucher_digest

SCHEME = "batch-settlement"
_PREFIX = "invalid_batch_settlement_evm_"
OUT_OF_STEP = _PREFIX + "cumulative_amount_mismatch"  # stock clients recover from this one
OVER_BALANCE = _PREFIX + "cumulative_exceeds_balance"
NOT_FOUND = _PREFIX + "channel_not_found"
BAD_SIGNATURE = _PREFIX + "voucher_signature"
NOTHING_TO_REFUND = _PREFIX + "refund_no_balance"
NOTHING_TO_SWEEP = _PREFIX + "nothing_to_settle"

_CONFIG_KEYS = (
    *("payer", "payerAuthorizer", "receiver", "receiverAuthorizer"),
    *("token", "withdrawDelay", "salt"),
)
_WHOLE = re.compile("0|[1-9][0-9]{0,37}")  # which fits the escrow's 128 bits


class Config(NamedTuple):
    """All that makes a channel. Its addresses are in lower case."""

    payer: str
    signer: str  # of its vouchers
    receiver: str
    authorizer: str  # of its claims and refunds
    token: str
    withdraw_delay: int
    salt: str

    def on_the_wire(self) -> dict[str, object]:
        return dict(zip(_CONFIG_KEYS, self, strict=True))


class Voucher(Struct):
    """Its signer agrees to have paid up to `ceiling`, in all, over the channel."""

    channel: str
    network: str
    config: Config
    ceiling: int
    signature: str

    def is_signed(self) -> bool:
        """By the channel's signer, and in the one form that the escrow takes."""
        digest = voucher_digest(self.channel, self.ceiling, self.network)
        return signer_of(digest, self.signature) == self.config.signer

    def as_refund(self) -> dict[str, object]:
        voucher = {
            "channelId": self.channel,
            "maxClaimableAmount": str(self.ceiling),
            "signature": self.signature,
        }
        return {"type": "refund", "channelConfig": self.config.on_the_wire(), "voucher": voucher}

    def as_claim(self, total: int) -> dict[str, object]:
        voucher = {"channel": self.config.on_the_wire(), "maxClaimableAmount": str(self.ceiling)}
        return {"voucher": voucher, "signature": self.signature, "totalClaimed": str(total)}


class ChannelPayload(Struct):
    kind: Literal["voucher", "deposit", "refund"]
    voucher: Voucher
    amount: int = 0  # of a deposit or a refund; a refund of 0 is of all that is unspent
    expires: int | None = None  # a deposit does


class ChainState(NamedTuple):
    balance: int = 0  # deposits less refunds and withdrawals; claims do not lower it
    claimed: int = 0
    withdrawing_since: int = 0
    refund_nonce: int = 0


def read_payload(inner: Mapping[str, Any], network: str) -> ChannelPayload:
    """Raises `ValueError`, whose text ends a sentence about whatever carried it."""
    kind = inner.get("type")
    if kind not in ("voucher", "deposit", "refund"):
        raise ValueError("is no voucher, deposit or refund")
    try:
        given, signed = inner["channelConfig"], inner["voucher"]
        channel, config = _channel_of(network, *[given[key] for key in _CONFIG_KEYS])
        ceiling, signature = whole(signed["maxClaimableAmount"]), str(signed["signature"])
        is_of_that_channel = signed["channelId"].lower() == channel
    except (AttributeError, LookupError, TypeError, ValueError):
        raise ValueError("has no proper channelConfig and voucher") from None
    if not is_of_that_channel:
        raise ValueError("has a channelId that is not that of its channelConfig")
    voucher = Voucher(channel, network, config, ceiling, signature)
    if kind == "deposit":
        return _read_deposit(voucher, inner)
    if kind == "voucher" or inner.get("amount") is None:
        return ChannelPayload(kind, voucher)
    if not (_WHOLE.fullmatch(str(inner["amount"])) and int(inner["amount"])):
        raise ValueError("asks for a refund of no proper amount; leave it out for all that is left")
    return ChannelPayload(kind, voucher, int(inner["amount"]))


def _read_deposit(voucher: Voucher, inner: Mapping[str, Any]) -> ChannelPayload:
    try:
        amount, signed = whole(inner["deposit"]["amount"]), inner["deposit"]["authorization"]
        expires = int(signed["erc3009Authorization"]["validBefore"])
        if signed.get("permit2Authorization") is None:
            return ChannelPayload("deposit", voucher, amount, expires)
    except (LookupError, OverflowError, TypeError, ValueError):
        pass
    raise ValueError("has no proper deposit, which is an amount and an erc3009Authorization")


@lru_cache(maxsize=4096, typed=True)
def _channel_of(network: str, *fields: Any) -> tuple[str, Config]:
    channel = channel_id(Config(*fields).on_the_wire(), network)
    return channel, Config._make(each.lower() if type(each) is str else each for each in fields)


def whole(given: object) -> int:
    """From a number or its text. Raises `ValueError`."""
    if type(given) not in (str, int) or not _WHOLE.fullmatch(str(given)):
        raise ValueError("it is no whole number")
    return int(str(given))


def read_state(given: Any) -> ChainState | None:
    """None if any of it is missing: a guess could sell what the escrow will not pay for."""
    names = ("balance", "totalClaimed", "withdrawRequestedAt", "refundNonce")
    try:
        return ChainState._make(whole(given[name]) for name in names)
    except (LookupError, TypeError, ValueError):
        return None


def describe_state(channel: str, state: ChainState, total: int) -> dict[str, object]:
    return {
        "channelId": channel,
        "balance": str(state.balance),
        "totalClaimed": str(state.claimed),
        "withdrawRequestedAt": state.withdrawing_since,
        "refundNonce": str(state.refund_nonce),
        "chargedCumulativeAmount": str(total),
    }
