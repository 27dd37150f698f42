"""Paying a buyer back, as an ordinary payment from a refund wallet through the facilitator.

A refund is on record before it is signed. Its nonce follows from the payment's id and its place
in the list, so however often it is signed and sent, the chain takes it once. It leaves the record
only when it is certain that it was never paid.
"""

import time
from collections.abc import Callable
from decimal import Decimal
from hashlib import sha256
from typing import TYPE_CHECKING

from x402.schemas import PaymentRequirements

from ..errors import ConfigError
from ..flow import drive
from ..protocol.chain.rpc import ChainError
from ..protocol.chain.transfers import Chains, Fate, Seen, Sought
from ..protocol.facilitator.calls import Facilitator
from ..protocol.facilitator.reason_table import Meaning
from ..protocol.networks import Asset, Payee, is_evm
from ..protocol.schemes.settlement import Transfer
from ..protocol.schemes.signing import can_sign, sign_transfer
from ..store.base import Store, Transaction
from ..values.money import format_units, from_units, to_units, trimmed
from .additions.audit import Audit
from .entries import Entry
from .flags import mended_by_refunds
from .refunds import Refund, load_refunds, save_refunds, total_sent, with_attempt
from .stored import as_row, load_entry, load_with_open
from .writes import write_dealt_with

if TYPE_CHECKING:
    from eth_account.signers.local import LocalAccount

_LIFE = 300  # seconds for which a signature is good


class Refunding:
    """Of one payment. Whatever stops it is a `ConfigError` that says what to do."""

    def __init__(
        self,
        store: Store,
        facilitator: Facilitator,
        chains: Chains,
        asset_at: Callable[[str, str], Asset],
        payment_id: str,
        audit: Audit,
    ) -> None:
        self._audit = audit
        self._store, self._facilitator, self._chains = store, facilitator, chains
        self._id = payment_id
        self.entry = _refundable(store.transact(lambda txn: load_entry(txn, payment_id), False))
        assert self.entry.network and self.entry.asset and self.entry.payer  # as when settled
        self._payee = Payee(asset_at(self.entry.network, self.entry.asset), self.entry.payer)

    def send(self, account: "LocalAccount", amount: Decimal | None) -> Refund:
        """Without `amount`, all that is left. If an earlier refund is unfinished, this finishes that one."""
        self._check_amount(amount)
        earlier = self._store.transact(lambda txn: load_refunds(txn, self._id), False)
        if earlier and not earlier[-1].sent:
            position, last = len(earlier) - 1, earlier[-1]
            seen = self._look_up(position, last)
            if seen and seen.fate is Fate.PAID:
                return self._finish(position, last, seen)
            if seen and seen.fate is Fate.VOID:
                self._withdraw(last)
                amount = amount or last.amount
        requirements = self._requirements()

        def record(txn: Transaction) -> list[Refund]:
            expires = int(time.time()) + _LIFE
            refunds = with_attempt(
                load_refunds(txn, self._id), self.entry.charged, amount, account.address, expires
            )
            save_refunds(txn, self._id, refunds)
            return refunds

        refunds = self._store.transact(record)
        return self._attempt(account, requirements, len(refunds) - 1, refunds[-1])

    def _attempt(
        self, account: "LocalAccount", terms: PaymentRequirements, position: int, refund: Refund
    ) -> Refund:
        units = to_units(refund.amount, self._payee.asset.decimals)
        due = terms.model_copy(update={"amount": str(units)})
        payload = sign_transfer(account, due, self._nonce(position), refund.expires)
        transfer = Transfer(self._chains, payload, due, units, refund.began - _LIFE)
        seen, verdict, check = drive(transfer.send(self._facilitator))
        if seen.fate is Fate.PAID:
            return self._finish(position, refund, seen)
        if check and check.meaning is Meaning.WALLET:
            verdict = check
        if seen.fate is Fate.OPEN and refund.attempts == 1 and self._withdraw(refund):
            is_short = verdict.meaning is Meaning.WALLET
            fix = f"; see that {refund.wallet} holds enough" if is_short else ""
            raise ConfigError(
                f"the refund was refused, and nothing was sent: {verdict.explain()}{fix}"
            )
        why = seen.reason if verdict.accepted else verdict.explain()
        hint = "" if self._chains.nodes else ". With rpc set, it also asks the chain"
        raise ConfigError(
            f"the refund is on record, but may not have been paid: {why}; "
            f"run this again, which cannot pay it twice{hint}"
        )

    def _finish(self, position: int, refund: Refund, paid: Seen) -> Refund:
        """What was paid may be the amount of an earlier signature with this nonce."""
        amount = trimmed(from_units(paid.units, self._payee.asset.decimals))

        def record(txn: Transaction) -> Refund:
            refunds, entry = load_refunds(txn, self._id), load_entry(txn, self._id)
            recorded = refunds[position] if position < len(refunds) else None
            known = recorded.transaction if recorded else None
            before = entry and as_row(entry, refunds[:position])
            refunds[position : position + 1] = [
                refund._replace(amount=amount, sent=True, transaction=paid.transaction or known)
            ]
            save_refunds(txn, self._id, refunds)
            _deal_with_what_is_mended(txn, self._id, total_sent(refunds))
            if not (recorded and recorded.sent):  # or another run has finished it
                self._audit(txn, self._id, before)
            return refunds[position]

        return self._store.transact(record)

    def _withdraw(self, refund: Refund) -> bool:
        """Unless another run has taken it up meanwhile."""

        def record(txn: Transaction) -> bool:
            refunds = load_refunds(txn, self._id)
            if refunds[-1:] != [refund]:
                return False
            save_refunds(txn, self._id, refunds[:-1])
            return True

        return self._store.transact(record)

    def _look_up(self, position: int, refund: Refund) -> Seen | None:
        try:
            return drive(self._chains.look_up(self._sought(position, refund)))
        except ChainError:
            return None  # sending it again is safe all the same

    def _sought(self, position: int, refund: Refund) -> Sought:
        asset = self._payee.asset
        terms = {
            "from": refund.wallet,
            "nonce": self._nonce(position),
            "validBefore": refund.expires,
        }
        return Sought(
            asset.network,
            asset.address,
            self._payee.address,
            {"authorization": terms},
            refund.began - _LIFE,
        )

    def _nonce(self, position: int) -> str:
        """Part of the stored format: an unfinished refund must get the same one from every release."""
        return "0x" + sha256(f"x402-pricing refund {self._id} {position}".encode()).hexdigest()

    def _check_amount(self, amount: Decimal | None) -> None:
        decimals = self._payee.asset.decimals
        if amount is not None and (not amount or amount % from_units(1, decimals)):
            raise ConfigError(f"give an amount above zero, in steps of {format_units(1, decimals)}")

    def _requirements(self) -> PaymentRequirements:
        if problem := self._facilitator.ask_what_it_supports():
            raise ConfigError(f"the facilitator cannot be used, so nothing was sent: {problem}")
        requirements = PaymentRequirements.model_validate(
            self._facilitator.supported.requirements(self._payee, "exact", _LIFE, upfront=False)
        )
        if not can_sign(requirements):
            raise _by_hand("this asset takes no EIP-3009 authorizations")
        return requirements


def _refundable(entry: Entry | None) -> Entry:
    if entry is None:
        raise ConfigError("there is no payment with this id; list them with: x402-pricing payments")
    if entry.state in ("settling", "unknown", "unspent"):
        raise ConfigError(
            f"this payment is {entry.state}; first run: x402-pricing payments reconcile"
        )
    if entry.state != "settled" or not entry.charged:
        raise ConfigError(
            f"this payment is {entry.state} and moved no money, so none can be refunded"
        )
    if not is_evm(entry.network or ""):
        raise _by_hand("refunds are sent only on EVM networks")
    return entry


def _by_hand(why: str) -> ConfigError:
    return ConfigError(f"{why}; pay the buyer from your wallet, and then run: payments resolve ID")


def _deal_with_what_is_mended(txn: Transaction, payment_id: str, refunded: Decimal) -> None:
    found = load_with_open(txn, payment_id)
    if found and found[0].attention:
        entry, open_payment = found
        mended = mended_by_refunds(entry, open_payment.facts, refunded)
        write_dealt_with(txn, entry, open_payment, mended)
