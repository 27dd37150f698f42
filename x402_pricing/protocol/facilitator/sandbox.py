"""A facilitator with play money. It makes a real one's checks, and keeps balances in memory in place of a chain."""

import secrets
import threading
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from decimal import Decimal
from functools import cache
from typing import Any, NamedTuple

from eth_account import Account
from eth_account.messages import encode_typed_data
from x402.mechanisms.evm import constants as evm
from x402.mechanisms.evm.batch_settlement import SCHEME_BATCH_SETTLEMENT
from x402.mechanisms.evm.default_assets import DEFAULT_ASSETS, find_default_asset
from x402.schemas import (
    PaymentPayload,
    PaymentRequirements,
    SettleResponse,
    SupportedKind,
    SupportedResponse,
    VerifyResponse,
)

from ...errors import ConfigError
from ...values.money import EXACT, Money, from_units, parse_money
from ..networks import SOLANA_NETWORKS, TEST_NETWORKS, Asset, is_evm
from .sandbox_channels import Refusal, SandboxChannels, require
from .sandbox_escrow import Holding
from .sandbox_server import serve_on_loopback

_ADDRESS = "0x" + "5a" * 20
_FEE_PAYER = "Sandbox" + "1" * 36  # a Solana address
_LEAST_VALIDITY = 6  # seconds, as the SDK's facilitator demands
_TRANSFER = {"from": "address", "to": "address", "value": "uint256"}
_TRANSFER |= {"validAfter": "uint256", "validBefore": "uint256", "nonce": "bytes32"}
_TRANSFER_TYPES = {
    "TransferWithAuthorization": [{"name": name, "type": kind} for name, kind in _TRANSFER.items()]
}


class _Transfer(NamedTuple):
    payer: str
    nonce: tuple[str, ...]
    units: int
    by_permit: bool


class Sandbox:
    """A facilitator with play money, for tests. Pass it as the `facilitator` setting.

    It checks signatures, amounts, expiry, nonces and balances, for `exact` and `upto` payments on
    EVM test networks, and keeps payment channels there. An app may also accept Solana's test
    networks, where it takes no payment. It refuses main networks.

    Args:
        opening_balance: The dollars that every wallet holds before it is funded.
    """

    def __init__(
        self, opening_balance: Money = 0, *, _batch_policy: Mapping[str, object] | None = None
    ) -> None:
        opening = parse_money(opening_balance)
        self._balances: defaultdict[str, Decimal] = defaultdict(lambda: opening)
        self._spent: set[tuple[str, ...]] = set()
        self._lock = threading.RLock()
        self._networks = dict.fromkeys(TEST_NETWORKS)
        self._decimals: dict[tuple[str, str], int] = {}
        # For our own tests: limits to state and enforce, as a hosted facilitator does.
        self._channels = SandboxChannels(self, _batch_policy)

    def _take_asset(self, asset: Asset) -> None:
        """The settings tell it of each, since it cannot ask a chain for the decimals."""
        is_known = asset.network in self._networks
        # A subclass may say that it serves more.
        if not (
            is_known or any(kind.network == asset.network for kind in self.get_supported().kinds)
        ):
            raise ConfigError(
                f"the sandbox moves no money, so it refuses {asset.network}; use base-sepolia, or "
                "name another facilitator (X402_FACILITATOR_URL may be what names this one)"
            )
        self._decimals[asset.network, asset.address.lower()] = asset.decimals

    def fund(self, address: str, amount: Money) -> None:
        """Add play money to a wallet.

        Args:
            address: The wallet's address.
            amount: Dollars, such as `"$5"`.
        """
        self._add(address, parse_money(amount))

    def balance(self, address: str) -> Decimal:
        """What a wallet holds, in dollars.

        Args:
            address: The wallet's address, in any letter case.
        """
        with self._lock:
            return self._balances[address.lower()]

    def _add(self, address: str, dollars: Decimal) -> None:
        with self._lock:
            self._balances[address.lower()] = EXACT.add(self.balance(address), dollars)

    def _units_in(self, holding: Holding) -> int:
        decimals = self._decimals_of(holding.network, holding.token)
        return max(0, int(self.balance(holding.address).scaleb(decimals, EXACT)))

    def _add_units(self, holding: Holding, units: int) -> None:
        decimals = self._decimals_of(holding.network, holding.token)
        self._add(holding.address, from_units(units, decimals))

    def _funds_in(self, channel_id: str) -> tuple[int, int]:
        channel = self._channels.channel(channel_id)
        return channel.balance, channel.claimed

    def start_withdrawal(self, address: str) -> None:
        """Ask for all that is unclaimed in a wallet's channels, as a buyer can without the seller.

        Args:
            address: The buyer's address.

        Raises:
            ValueError: There is nothing more to ask for.
        """
        with self._lock:
            self._channels.start_withdrawal(address)

    def finish_withdrawal(self, address: str) -> None:
        """End a withdrawal as if its delay had passed. The wallet gets what is still unclaimed.

        Args:
            address: The buyer's address.

        Raises:
            ValueError: No withdrawal is under way.
        """
        with self._lock:
            self._channels.finish_withdrawal(address)

    def get_supported(self) -> SupportedResponse:
        """The schemes and networks that it takes, as the SDK asks a facilitator for them."""
        on_evm = {"exact": None, "upto": {"facilitatorAddress": _ADDRESS}}
        on_evm[SCHEME_BATCH_SETTLEMENT] = self._channels.extra()
        on_solana = {"exact": {"feePayer": _FEE_PAYER}}
        kinds = [
            SupportedKind(x402_version=2, scheme=scheme, network=network, extra=extra)
            for network in list(self._networks)
            for scheme, extra in (on_evm if is_evm(network) else on_solana).items()
        ]
        return SupportedResponse(kinds=kinds)

    def verify(self, payload: PaymentPayload, requirements: PaymentRequirements) -> VerifyResponse:
        """Say whether a payment would settle. The library calls this.

        Args:
            payload: The buyer's signed payment.
            requirements: What the seller asks for.
        """
        try:
            self._check_network(requirements.network)
            if requirements.scheme == SCHEME_BATCH_SETTLEMENT:
                with self._lock:
                    return self._channels.verify(payload, requirements)
            transfer = _read_signed(payload, requirements, settling=False)
            self._check_funds(transfer, requirements)
        except Refusal as refusal:
            return VerifyResponse(is_valid=False, invalid_reason=str(refusal))
        return VerifyResponse(is_valid=True, payer=transfer.payer)

    def settle(self, payload: PaymentPayload, requirements: PaymentRequirements) -> SettleResponse:
        """Check a payment, and move its play money. The library calls this.

        Args:
            payload: The buyer's signed payment.
            requirements: What the seller asks for, or under `upto`, what is charged.
        """
        network = requirements.network
        try:
            self._check_network(network)
            if requirements.scheme == SCHEME_BATCH_SETTLEMENT:
                with self._lock:
                    return self._channels.settle(payload, requirements)
            transfer = _read_signed(payload, requirements, settling=True)
            with self._lock:
                dollars = self._check_funds(transfer, requirements)
                # As on a chain, settling nothing makes no transaction and leaves the nonce usable.
                if dollars:
                    self._spent.add(transfer.nonce)
                    self._add(transfer.payer, dollars.copy_negate())
                    self._add(requirements.pay_to, dollars)
        except Refusal as refusal:
            return SettleResponse(
                success=False, error_reason=str(refusal), transaction="", network=network
            )
        transaction = f"0x{secrets.token_hex(32)}" if dollars else ""
        return SettleResponse(
            success=True,
            payer=transfer.payer,
            transaction=transaction,
            network=network,
            amount=str(transfer.units),
        )

    def _check_network(self, network: str) -> None:
        if network not in self._networks:
            raise Refusal("sandbox_refuses_main_network")
        if not is_evm(network):
            raise Refusal("sandbox_takes_only_evm_payments")

    def _decimals_of(self, network: str, address: str) -> int:
        known = find_default_asset(address, network)
        return known["decimals"] if known else self._decimals.get((network, address.lower()), 6)

    def _check_funds(self, transfer: _Transfer, requirements: PaymentRequirements) -> Decimal:
        decimals = self._decimals_of(requirements.network, requirements.asset)
        dollars = from_units(transfer.units, decimals)
        if transfer.nonce in self._spent:
            raise Refusal(
                "permit2_invalid_nonce" if transfer.by_permit else evm.ERR_NONCE_ALREADY_USED
            )
        if self.balance(transfer.payer) < dollars:
            raise Refusal(
                evm.ERR_PERMIT2_INSUFFICIENT_BALANCE
                if transfer.by_permit
                else evm.ERR_INSUFFICIENT_BALANCE
            )
        return dollars

    @contextmanager
    def serve(self) -> Iterator[str]:
        """Serve on a free loopback port, for an app in another process. Gives the URL."""
        with serve_on_loopback(self) as url:
            yield url


class AnyNetworkSandbox(Sandbox):
    """Only for the pytest fixtures: in a real shop it would give goods away for play money."""

    def __init__(self) -> None:
        super().__init__()
        self._networks |= dict.fromkeys([*DEFAULT_ASSETS, *SOLANA_NETWORKS])

    def _take_asset(self, asset: Asset) -> None:
        self._networks[asset.network] = None
        super()._take_asset(asset)


@cache
def shared_sandbox() -> Sandbox:
    """The one behind `facilitator: sandbox`. Nobody can reach it to fund a wallet, so each starts with $100."""
    return Sandbox("$100")


def _read_signed(
    payload: PaymentPayload, requirements: PaymentRequirements, settling: bool
) -> _Transfer:
    accepted = payload.accepted
    if accepted.scheme != requirements.scheme or accepted.network != requirements.network:
        raise Refusal(evm.ERR_NETWORK_MISMATCH)
    try:
        if "permit2Authorization" in payload.payload or requirements.scheme == "upto":
            return _read_permit(payload.payload, requirements, settling)
        return _read_transfer(payload.payload, requirements)
    except (LookupError, TypeError, ValueError, AttributeError):
        raise Refusal("invalid_payload") from None


def _signed_by(
    payer: str, signature: str, domain: dict[str, Any], types: Any, message: dict[str, Any]
) -> bool:
    try:
        signer = Account.recover_message(
            encode_typed_data(domain, types, message), signature=signature
        )
    except Exception:
        # The libraries have an error of their own for each way that a signature can be malformed.
        return False
    return bool(signer.lower() == payer.lower())


def _read_transfer(payload: dict[str, Any], requirements: PaymentRequirements) -> _Transfer:
    given, now = payload["authorization"], time.time()
    message = {
        name: int(given[name]) if kind == "uint256" else given[name].lower()
        for name, kind in _TRANSFER.items()
    }
    domain = {"name": requirements.extra["name"], "version": requirements.extra["version"]}
    domain |= {
        "chainId": int(requirements.network.partition(":")[2]),
        "verifyingContract": requirements.asset,
    }
    require(
        (message["to"] == requirements.pay_to.lower(), evm.ERR_RECIPIENT_MISMATCH),
        (message["value"] == int(requirements.amount), evm.ERR_AUTHORIZATION_VALUE_MISMATCH),
        (message["validBefore"] >= now + _LEAST_VALIDITY, evm.ERR_VALID_BEFORE_EXPIRED),
        (message["validAfter"] <= now, evm.ERR_VALID_AFTER_FUTURE),
        (
            _signed_by(given["from"], payload["signature"], domain, _TRANSFER_TYPES, message),
            evm.ERR_INVALID_SIGNATURE,
        ),
    )
    nonce = (
        requirements.network,
        requirements.asset.lower(),
        given["from"].lower(),
        given["nonce"].lower(),
    )
    return _Transfer(given["from"], nonce, message["value"], by_permit=False)


def _read_permit(
    payload: dict[str, Any], requirements: PaymentRequirements, settling: bool
) -> _Transfer:
    given, now, up_to = payload["permit2Authorization"], time.time(), requirements.scheme == "upto"
    permitted, units = int(given["permitted"]["amount"]), int(requirements.amount)
    witness = given["witness"] | {"validAfter": int(given["witness"]["validAfter"])}
    message = {
        "permitted": {"token": given["permitted"]["token"], "amount": permitted},
        "spender": given["spender"],
    }
    message |= {
        "nonce": int(given["nonce"], 0),
        "deadline": int(given["deadline"]),
        "witness": witness,
    }
    domain = {
        "name": "Permit2",
        "chainId": int(requirements.network.partition(":")[2]),
        "verifyingContract": evm.PERMIT2_ADDRESS,
    }
    proxy = evm.X402_UPTO_PERMIT2_PROXY_ADDRESS if up_to else evm.X402_EXACT_PERMIT2_PROXY_ADDRESS
    types = evm.UPTO_PERMIT2_WITNESS_TYPES if up_to else evm.PERMIT2_WITNESS_TYPES
    require(
        (given["spender"].lower() == proxy.lower(), evm.ERR_PERMIT2_INVALID_SPENDER),
        (witness["to"].lower() == requirements.pay_to.lower(), evm.ERR_PERMIT2_RECIPIENT_MISMATCH),
        (
            not up_to or witness["facilitator"].lower() == _ADDRESS,
            evm.ERR_UPTO_FACILITATOR_MISMATCH,
        ),
        (
            given["permitted"]["token"].lower() == requirements.asset.lower(),
            evm.ERR_PERMIT2_TOKEN_MISMATCH,
        ),
        (
            0 <= units <= permitted if up_to and settling else units == permitted,
            evm.ERR_PERMIT2_AMOUNT_MISMATCH,
        ),
        (message["deadline"] >= now + _LEAST_VALIDITY, evm.ERR_PERMIT2_DEADLINE_EXPIRED),
        (witness["validAfter"] <= now, evm.ERR_PERMIT2_NOT_YET_VALID),
        (
            _signed_by(given["from"], payload["signature"], domain, types, message),
            evm.ERR_PERMIT2_INVALID_SIGNATURE,
        ),
    )
    return _Transfer(
        given["from"],
        (requirements.network, given["from"].lower(), str(message["nonce"])),
        units,
        by_permit=True,
    )
