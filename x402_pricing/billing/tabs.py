"""Tabs. All of one buyer's are in one record, so that a charge, the limit and a payment meet in one transaction."""

import time
from decimal import Decimal
from typing import Any

from ..prices.offer import Bill, Offer
from ..store.base import Transaction
from ..values.durations import iso_time
from ..values.json_codec import encode
from ..values.money import ONE, ZERO, exact, format_money, plain
from ..values.tariff import Tariff
from .holds import Busy, Effect, Outcome, PayNow, Stale, Ticket, advance, begin_purchase, wait_for

_FIRST_IN_LINE = 2.0  # seconds for which the request that paid a balance has the reopened tab to itself


class Account:
    def __init__(self, txn: Transaction, buyer: str) -> None:
        self._txn, self.buyer = txn, buyer
        self._record = txn.get(f"tabs:{buyer}") or {"cycle": 0, "paying": None, "tabs": {}}
        self._tabs: dict[str, dict[str, Any]] = self._record["tabs"]

    def _save(self) -> None:
        self._txn.set(f"tabs:{self.buyer}", self._record)

    @exact
    def bill(self) -> Offer:
        """What the buyer owes; a credit on one tab is kept for that tab."""
        parts = {name: tab["balance"] for name, tab in self._tabs.items() if Decimal(tab["balance"]) > 0}
        steps = tuple(f"balance of the tab {name}: {format_money(Decimal(part))}" for name, part in parts.items())
        return Offer(sum(map(Decimal, parts.values()), ZERO), steps, bill=Bill(self._record["cycle"], parts))

    def hold(self, offer: Offer, ticket: Ticket, paid_by: str | None) -> Effect:
        """Make room for a charge. A request that has just paid the balance, as `paid_by`, is not asked again."""
        policy, paying = offer.tab, self._record["paying"]
        assert policy
        if paying and paying["id"] == paid_by:
            self._record["paying"] = None
        else:
            wait_for(paying)
        if not paid_by and any(
            tab["ends"] <= ticket.now and Decimal(tab["balance"]) > 0 for tab in self._tabs.values()
        ):
            raise PayNow(self.bill())
        name = f"{policy.period} {offer.access.name}" if offer.access else str(policy.period)
        tab = self._tabs.setdefault(name, {"ends": ticket.now, "balance": "0", "held": {}})
        if tab["ends"] <= ticket.now:
            tab |= {
                "opened": ticket.now,
                "ends": policy.period.after(ticket.now),
                "paid": "0",
                "lines": {},
                "totals": {},
            }
        tab["limit"] = str(policy.limit)
        held = tab["held"] = {key: hold for key, hold in tab["held"].items() if hold["lapses"] > time.time()}

        quantity = ONE if offer.quantity is None or offer.access else offer.quantity
        # Under surge the bands' rates change from one request to the next, so there is no total to go by.
        tariff = offer.tariff if offer.tariff and offer.tariff.cumulative and not offer.engines else None
        total = tariff and encode([policy.line, tariff.dump()])
        amount = offer.amount
        if tariff:
            before = sum((Decimal(h["quantity"]) for h in held.values() if h["total"] == total), _total(tab, total))
            amount = max(tariff.cost(before + quantity) - tariff.cost(before), ZERO)
        if amount > policy.limit:
            raise PayNow(offer)
        balance = Decimal(tab["balance"])
        if not paid_by and balance + amount + sum(Decimal(hold["amount"]) for hold in held.values()) > policy.limit:
            if held:  # requests under way may yet fail, or cost less than their ceiling
                raise Busy(next(iter(held)))
            raise PayNow(self.bill())
        held[ticket.id] = {"amount": str(amount), "lapses": ticket.lapses, "total": total, "quantity": str(quantity)}
        self._save()
        charge = {"tab": name, "line": policy.line, "quantity": str(quantity), "total": total}
        return {"kind": "tab", "buyer": self.buyer, "tariff": tariff and tariff.dump(), **charge}

    def close_hold(self, effect: Effect, outcome: Outcome, entry: dict[str, Any]) -> None:
        tab = self._tabs[effect["tab"]]
        tab["held"].pop(entry["id"], None)
        if outcome == "kept":
            amount, quantity = Decimal(entry["charged"]), Decimal(effect["quantity"])
            if effect["tariff"]:  # reaching a cheaper band reprices the period's earlier units, so this may be a credit
                tariff, before = Tariff.load(effect["tariff"]), _total(tab, effect["total"])
                amount = tariff.cost(before + quantity) - tariff.cost(before)
                tab["totals"][effect["total"]], entry["charged"] = str(before + quantity), plain(amount)
            line = tab["lines"].setdefault(effect["line"], {"quantity": "0", "amount": "0"})
            _add(line, "quantity", quantity)
            _add(line, "amount", amount)
            _add(tab, "balance", amount)
        self._save()

    def begin_payment(self, bill: Bill, ticket: Ticket) -> Effect:
        wait_for(self._record["paying"])
        if bill.cycle != self._record["cycle"]:
            raise Stale
        self._record["paying"] = begin_purchase(ticket)
        self._save()
        return {"kind": "bill", "buyer": self.buyer, "parts": bill.parts}

    def close_payment(self, effect: Effect, outcome: Outcome, entry: dict[str, Any]) -> None:
        self._record["paying"] = advance(self._record["paying"], entry["id"], outcome)
        if outcome == "kept":
            # What rounding or min_charge added to the bill is not lost: it is a credit on the first tab.
            surplus = max(Decimal(entry["charged"]) - sum(map(Decimal, effect["parts"].values())), ZERO)
            for name, part in effect["parts"].items():
                paid, surplus = Decimal(part) + surplus, ZERO
                _add(self._tabs[name], "balance", -paid)
                _add(self._tabs[name], "paid", paid)
            self._record["cycle"] += 1
            if effect.get("request_follows") and not self._record["paying"]:
                self._record["paying"] = {"id": entry["id"], "lapses": time.time() + _FIRST_IN_LINE, "stuck": False}
        self._save()

    def statement(self, now: float) -> dict[str, Any]:
        tabs = [
            {
                "name": name,
                "openedAt": iso_time(tab["opened"]),
                "endsAt": iso_time(tab["ends"]),
                "due": tab["ends"] <= now and Decimal(tab["balance"]) > 0,
                **{key: plain(Decimal(tab[key])) for key in ("limit", "balance", "paid")},
                "lines": [{"invoiceDisplayName": label, **line} for label, line in tab["lines"].items()],
            }
            for name, tab in self._tabs.items()
        ]
        return {"buyer": self.buyer, "currency": "USD", "balance": plain(self.bill().amount), "tabs": tabs}


def _total(tab: dict[str, Any], total: str | None) -> Decimal:
    return Decimal(tab["totals"].get(total, 0))


def _add(record: dict[str, Any], key: str, amount: Decimal) -> None:
    record[key] = plain(Decimal(record[key]) + amount)
