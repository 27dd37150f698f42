"""Offering channels: the seller's terms, within the limits that the facilitator states."""

import logging
from collections.abc import Mapping
from decimal import Decimal
from typing import TYPE_CHECKING, NamedTuple

from ...errors import ConfigError, log_once_a_minute
from ...values.addresses import EVM_ADDRESS, checksummed
from ...values.money import to_units
from ..channels.vouchers import SCHEME, whole
from ..facilitator.supported import Supported
from ..networks import Payee, is_evm, takes_authorizations
from ..requirements import PaymentOption

if TYPE_CHECKING:
    from eth_account.signers.local import LocalAccount

LEAST_DELAY, MOST_DELAY = 900, 30 * 86_400  # as the escrow has them
_USUAL_DELAY = 86_400
_MOST_CLAIMS = 25  # in one transaction; the lowest limit that a facilitator is known to have


class Limits(NamedTuple):
    """What a facilitator says of channels on one network."""

    authorizer: str | None  # with which it signs claims and refunds for a seller
    signs_refunds: bool | None  # true only if it checks who asks; None if it does not say
    asset: str | None
    least_delay: int
    most_delay: int
    least_deposit: int
    most_deposit: int
    most_claims: int


def limits_on(supported: Supported, network: str) -> Limits:
    extra = supported.kinds.get((SCHEME, network), {})
    given = extra.get("batchPolicy")
    policy = given if isinstance(given, Mapping) else {}

    def limit(name: str, default: int) -> int:
        try:
            return whole(policy.get(name)) or default
        except ValueError:
            return default

    authorizer, refunds = str(extra.get("receiverAuthorizer")), extra.get("delegatedRefund")
    is_an_address = EVM_ADDRESS.fullmatch(authorizer) and int(authorizer, 16)
    return Limits(
        authorizer=checksummed(authorizer) if is_an_address else None,
        signs_refunds=refunds if isinstance(refunds, bool) else None,
        asset=str(policy["asset"]).lower() if policy.get("asset") else None,
        least_delay=max(limit("minWithdrawDelay", LEAST_DELAY), LEAST_DELAY),
        most_delay=min(limit("maxWithdrawDelay", MOST_DELAY), MOST_DELAY),
        least_deposit=limit("minInitialDeposit", 1),
        most_deposit=limit("maxInitialDeposit", 2**128),
        most_claims=min(limit("maxClaimsPerBatch", _MOST_CLAIMS), _MOST_CLAIMS),
    )


class ChannelTerms(NamedTuple):
    """The setting `channels`. Amounts are dollars, and times are seconds."""

    withdraw_delay: float | None
    min_deposit: Decimal
    collect_at: Decimal
    collect_after: float
    look_every: float
    max_unchecked: Decimal
    authorizer: "LocalAccount | None"

    def option(
        self, supported: Supported, payee: Payee, timeout: int, upfront: bool
    ) -> PaymentOption | None:
        """A buyer can still pay without a channel, so a mistake here stops no sale."""
        if not may_have_channels(payee):
            return None
        try:
            return self.checked_option(supported, payee, timeout, upfront)
        except ConfigError as error:
            log_once_a_minute(logging.ERROR, f"channels are not offered: {error}")
            return None

    def checked_option(
        self, supported: Supported, payee: Payee, timeout: int, upfront: bool
    ) -> PaymentOption:
        """Raises `ConfigError`."""
        asset, network = payee.asset, payee.asset.network
        if (SCHEME, network) not in supported.kinds:
            raise ConfigError(
                f"the facilitator does not support the {SCHEME} scheme on {network}; "
                "use one that does, or remove channels"
            )
        limits = limits_on(supported, network)
        if limits.asset not in (None, asset.address.lower()):
            raise ConfigError(
                f"the facilitator takes deposits on {network} only in {limits.asset}; accept that asset"
            )
        plain = supported.requirements(payee, "exact", timeout, upfront)
        deposit = max(to_units(self.min_deposit, asset.decimals), limits.least_deposit)
        extra = {
            **{key: value for key, value in plain["extra"].items() if key != "paymentFlow"},
            "receiverAuthorizer": self._authorizer_within(limits, network),
            "withdrawDelay": self._delay_within(limits),
            "minDeposit": str(min(deposit, limits.most_deposit)),
        }
        option = _ChannelOption(plain | {"scheme": SCHEME, "extra": extra}, asset.decimals)
        option.is_upfront = plain["extra"].get("paymentFlow") == "upfront"
        return option

    def _authorizer_within(self, limits: Limits, network: str) -> str:
        address = self.authorizer.address if self.authorizer else limits.authorizer
        if address is None:
            raise ConfigError(
                f"the facilitator names no receiverAuthorizer on {network}; "
                "set channels.authorizer_key to a key of your own"
            )
        return address

    def _delay_within(self, limits: Limits) -> int:
        least, most = limits.least_delay, limits.most_delay
        delay = int(self.withdraw_delay or min(max(_USUAL_DELAY, least), most))
        if not least <= delay <= most:
            raise ConfigError(
                f"the facilitator allows a delay of {least} to {most} s; "
                "set channels.withdraw_delay within that"
            )
        return delay


def may_have_channels(payee: Payee) -> bool:
    """Deposits through Permit2 have not been tested, so they are not asked for."""
    return is_evm(payee.asset.network) and takes_authorizations(payee.asset.extra)


class _ChannelOption(PaymentOption):
    def as_json(self, units: int, quote: str | None) -> str:
        """The specification wants a `minDeposit` of at least the amount."""
        text, usual = super().as_json(units, quote), str(self.extra["minDeposit"])
        if units <= int(usual):
            return text
        return text.replace(f'"minDeposit":"{usual}"', f'"minDeposit":"{units}"', 1)
