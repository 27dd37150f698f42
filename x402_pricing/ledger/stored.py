"""The one place where the ledger's records become stored JSON and come back."""

from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal
from functools import partial
from typing import Any, TypeAlias

from ..protocol.channels.vouchers import SCHEME
from ..store.base import Store, Transaction
from ..values.durations import iso_time
from ..values.later_fields import may_have, steps_with, unpacked
from ..values.money import plain
from .channels.records import Channel, load_channels, uncollected
from .entries import UNFINISHED, Answer, Concern, Details, Entry, Facts, OpenPayment, Signed, State
from .flags import as_earlier_releases_read, facts_behind
from .refunds import Refund, load_refunds, total_sent

PAYMENTS = "payments"
# Keep a row under 1,000 bytes: a longer one takes SQLite a page of its own, and a payment a third more time.
OPEN_PAYMENTS = "open_payments"
CLOSED_PAYMENTS = "closed_payments"  # what is kept of an open one
_EMPTY: "Row" = {"claims": {}, "effects": []}
_NO_FACTS = Facts()
_TERMS = ("authorization", "permit2Authorization")
# Of an entry as sellers get it, from `Pricing.payments` and in exports.
FIELDS = (
    *("id", "time", "state", "route", "payer", "buyer"),
    *("quoted", "charged", "shortfall", "estimated"),
    *("network", "asset", "pay_to", "scheme", "transaction"),
    *("reason", "attention", "steps", "usage", "refunded", "refunds"),
    *Details.__match_args__,
    *("channel", "uncollected"),
)

Row: TypeAlias = dict[str, Any]


def save_entry(txn: Transaction, entry: Entry) -> None:
    txn.save(PAYMENTS, entry.id, _entry_as_json(entry))


def forget(txn: Transaction, payment_id: str) -> None:
    txn.save(PAYMENTS, payment_id, None)
    txn.save(OPEN_PAYMENTS, payment_id, None)


def load_entry(txn: Transaction, payment_id: str) -> Entry | None:
    stored = txn.load(PAYMENTS, payment_id)
    return None if stored is None else entry_from_json(stored)


def load_if_annotated(txn: Transaction, payment_id: str) -> tuple[State | None, Entry | None]:
    """Its state, and all of it only if it may have a flag or notes. Few have, and that shows in the benchmark."""
    stored = txn.load(PAYMENTS, payment_id)
    if stored is None:
        return None, None
    is_annotated = "attention" in stored or may_have(stored, "notes")
    return stored["state"], entry_from_json(stored) if is_annotated else None


def entry_from_json(stored: Row) -> Entry:
    """A field of a later release is passed over."""
    get = unpacked(stored).get
    return Entry(
        id=stored["id"],
        time=stored["time"],
        route=stored["route"],
        quoted=Decimal(stored["quoted"]),
        steps=get("steps", ()),
        state=stored["state"],
        payer=get("payer"),
        buyer=get("buyer"),
        charged=Decimal(stored["charged"]),
        shortfall=Decimal(stored["shortfall"]) if "shortfall" in stored else None,
        estimated=get("estimated", False),
        network=get("network"),
        asset=get("asset"),
        pay_to=get("pay_to"),
        scheme=get("scheme"),
        transaction=get("transaction"),
        reason=get("reason"),
        attention=get("attention"),
        usage=get("usage"),
        details=Details(get("path"), get("status"), get("notes"), get("cut_off")),
        channel=get("channel"),
        channel_total=get("channel_total"),
    )


def load_state(txn: Transaction, payment_id: str) -> State | None:
    stored = txn.load(PAYMENTS, payment_id)
    state: State | None = None if stored is None else stored["state"]
    return state


def as_row(entry: Entry, refunds: Sequence[Refund] = ()) -> Row:
    return complete_row(_entry_as_json(entry), refunds)


def load_row(txn: Transaction, payment_id: str) -> Row | None:
    stored, refunds = txn.load(PAYMENTS, payment_id), load_refunds(txn, payment_id)
    if stored is None:
        return None
    return complete_row(stored, refunds, load_channels(txn, channels_of([stored])))


def channels_of(entries: Sequence[Row]) -> list[str]:
    """Their ids, from entries as they are stored."""
    paid_so = (stored for stored in entries if stored.get("scheme") == SCHEME)
    return list({unpacked(stored).get("channel", "") for stored in paid_so})


def _entry_as_json(entry: Entry) -> Row:
    """What is empty is left out."""
    stored: Row = {
        "id": entry.id,
        "time": entry.time,
        "state": entry.state,
        "route": entry.route,
        "quoted": plain(entry.quoted),
        "charged": plain(entry.charged),
        "steps": steps_with(entry.steps, _later_fields(entry)),
    }
    if entry.buyer:
        stored["buyer"] = entry.buyer
    if entry.payer:
        stored["payer"], stored["pay_to"] = entry.payer, entry.pay_to
        stored["network"] = entry.network
        stored["asset"] = entry.asset
        stored["scheme"] = entry.scheme
    if entry.shortfall:
        stored["shortfall"] = plain(entry.shortfall)
    if entry.estimated:
        stored["estimated"] = True
    if entry.usage:
        stored["usage"] = entry.usage
    if entry.transaction:
        stored["transaction"] = entry.transaction
    if entry.reason:
        stored["reason"] = entry.reason
    if entry.attention:
        stored["attention"] = entry.attention
    return stored


def _later_fields(entry: Entry) -> Row:
    details, stored = entry.details, Row()
    if details.path is not None:
        stored["path"] = details.path
    if details.status is not None:
        stored["status"] = details.status
    if details.notes:
        stored["notes"] = details.notes
    if details.cut_off is not None:
        stored["cut_off"] = details.cut_off
    if entry.channel:
        stored["channel"], stored["channel_total"] = entry.channel, entry.channel_total
    return stored


def complete_row(
    stored: Row, refunds: Sequence[Refund], channels: Mapping[str, Channel] = {}
) -> Row:
    stored = unpacked(stored)
    row = {name: stored.get(name) for name in FIELDS}
    row["estimated"] = bool(row["estimated"])
    if row["state"] == "settled" and (channel := channels.get(row["channel"] or "")):
        owed = uncollected(channel, stored["channel_total"], Decimal(stored["charged"]))
        row["uncollected"] = plain(owed) if owed else None
    if refunds:
        row["refunded"] = plain(total_sent(refunds))
        row["refunds"] = [
            {
                "time": iso_time(refund.began),
                "amount": plain(refund.amount),
                "state": "sent" if refund.sent else "unknown",
                "wallet": refund.wallet,
                "transaction": refund.transaction,
            }
            for refund in refunds
        ]
    return row


def save_open(txn: Transaction, entry: Entry, open_payment: OpenPayment) -> None:
    """For an entry that is unfinished."""
    txn.save(OPEN_PAYMENTS, entry.id, _open_as_json(open_payment, entry.state))


def close_open(txn: Transaction, entry: Entry, open_payment: OpenPayment, was_kept: bool) -> None:
    """For an entry that is finished. If it is flagged, an empty one is left, by which it is listed."""
    txn.save(OPEN_PAYMENTS, entry.id, _EMPTY if entry.attention else None)
    if entry.attention or open_payment.facts.dealt_with or open_payment.before_resolving:
        txn.save(CLOSED_PAYMENTS, entry.id, _open_as_json(_unsigned(open_payment), entry.state))
    elif was_kept:
        txn.save(CLOSED_PAYMENTS, entry.id, None)


def _unsigned(open_payment: OpenPayment) -> OpenPayment:
    """With the terms by which the chain can be asked about it, and nothing that could spend it."""
    signed = open_payment.signed
    if signed is None:
        return open_payment
    terms = {name: signed.payload[name] for name in _TERMS if name in signed.payload}
    return open_payment._replace(signed=signed._replace(payload=terms, extensions=None))


def load_open(txn: Transaction, entry: Entry) -> OpenPayment | None:
    stored = txn.load(OPEN_PAYMENTS, entry.id)
    if entry.state not in UNFINISHED:
        stored = txn.load(CLOSED_PAYMENTS, entry.id) or stored
    return None if stored is None else _open_from_json(stored, entry)


def scan_open(store: Store) -> Iterator[tuple[Entry, OpenPayment]]:
    """The payments that are unfinished or flagged, oldest first."""
    for payment_id, _ in store.items(OPEN_PAYMENTS):
        found = store.transact(partial(load_with_open, payment_id=payment_id), write=False)
        if found:
            yield found


def load_with_open(txn: Transaction, payment_id: str) -> tuple[Entry, OpenPayment] | None:
    """The entry first: a write checks that it is unchanged, which then vouches for the other too."""
    entry = load_entry(txn, payment_id)
    open_payment = entry and load_open(txn, entry)
    return None if entry is None or open_payment is None else (entry, open_payment)


def unfinished(store: Store) -> Iterator[tuple[str, float]]:
    """The id of each, oldest first, and when it began."""
    for payment_id, stored in store.items(OPEN_PAYMENTS):
        if "began" in stored:  # otherwise it is finished, and kept for its flag
            yield payment_id, stored["began"]


def _open_as_json(open_payment: OpenPayment, state: State) -> Row:
    stored: Row = {"claims": open_payment.claims, "effects": open_payment.holds}
    if open_payment.began is not None:
        stored["began"] = open_payment.began
    if signed := open_payment.signed:
        stored["signed"], stored["expires"] = signed.payload, signed.expires
        stored["extra"] = signed.extra
        stored["timeout"] = signed.timeout
        stored["decimals"] = signed.decimals
        if signed.extensions:
            stored["extensions"] = signed.extensions
    if open_payment.direct:
        stored["direct"] = True
    if open_payment.delivered:
        stored["delivered"] = True
    if open_payment.counted_since:
        stored["counted"] = open_payment.counted_since
    if open_payment.is_spare:
        stored["spare"] = True
    if open_payment.facts != _NO_FACTS or state not in UNFINISHED:
        stored["facts"] = _facts_as_json(open_payment.facts)
    if open_payment.before_resolving:
        stored["before_resolving"] = _entry_as_json(open_payment.before_resolving)
    if state != "pending" and state in UNFINISHED:
        stored["undone"] = state == "unspent"  # part of the format, though the state says as much
    return stored


def _open_from_json(stored: Row, entry: Entry) -> OpenPayment:
    signed, before = None, stored.get("before_resolving")
    if "signed" in stored:
        signed = Signed(
            payload=stored["signed"],
            extensions=stored.get("extensions"),
            expires=stored["expires"],
            extra=stored["extra"],
            timeout=stored["timeout"],
            decimals=stored["decimals"],
        )
    return OpenPayment(
        claims=stored["claims"],
        holds=stored["effects"],
        began=stored.get("began"),
        signed=signed,
        direct=stored.get("direct", False),
        delivered=stored.get("delivered", False),
        facts=_facts_from_json(stored["facts"]) if "facts" in stored else facts_behind(entry),
        before_resolving=entry_from_json(before) if before else None,
        counted_since=stored.get("counted"),
        is_spare=stored.get("spare", False),
    )


def _facts_as_json(facts: Facts) -> Row:
    if Concern.FLAGGED not in facts.notes:
        return _plain_facts(facts)
    return _plain_facts(as_earlier_releases_read(facts)) | {"whole": _plain_facts(facts)}


def _plain_facts(facts: Facts) -> Row:
    return {
        "served": str(facts.served),
        "notes": {str(concern): detail for concern, detail in facts.notes.items()},
        "dealt_with": sorted(map(str, facts.dealt_with)),
        "pass_is_lost": facts.pass_is_lost,
    }


def _facts_from_json(stored: Row) -> Facts:
    stored = stored.get("whole", stored)
    return Facts(
        served=Answer(stored["served"]),
        notes={Concern(name): detail for name, detail in stored["notes"].items()},
        dealt_with=frozenset(map(Concern, stored["dealt_with"])),
        pass_is_lost=stored["pass_is_lost"],
    )
