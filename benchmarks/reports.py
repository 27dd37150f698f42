"""Reports and Home, through the admin API over HTTP, on a large ledger; and what the sums cost a payment."""

import http.client
import json
import random
import statistics
import sys
import time
from contextlib import closing
from decimal import Decimal
from functools import partial
from pathlib import Path

from apps import SELLER
from look_ups import TOKEN, entry_at
from processes import STORES, new_store, running

from x402_pricing.ledger.entries import Entry, id_at
from x402_pricing.ledger.refunds import Refund, save_refunds
from x402_pricing.ledger.stored import save_entry
from x402_pricing.ledger.sums.blocks import SIZE
from x402_pricing.ledger.sums.reading import sum_more
from x402_pricing.store import open_store
from x402_pricing.store.base import Store, Transaction, in_pages
from x402_pricing.values.durations import iso_time

ROWS, ROUTES, PRICES = 1_000_000, 300, 50
REFUND_EVERY, RELEASE_EVERY = 1000, 50
LASTS = 28 * 86_400  # so that a month, and Home's 30 days, have every row
ROUNDS = 9
_ADMIN = f"{sys.executable} -m x402_pricing.integrations.cli admin admin.json --port {{port}}"
_ZONE = "time_zone=America/Los_Angeles"


def sale_at(number: int, start: float) -> Entry:
    dice, moment = random.Random(number), start + number * LASTS / ROWS
    entry, price = entry_at(number, ROWS), Decimal(dice.randint(1, PRICES)) / 1000
    entry = entry._replace(
        id=id_at(moment) + entry.id[-20:],
        time=iso_time(moment),
        route=f"GET /route/{dice.randrange(ROUTES)}",
        quoted=price,
        charged=price,
    )
    if number % RELEASE_EVERY == 1:
        return entry._replace(state="released", charged=Decimal(0), transaction=None)
    return entry


def fill(store: Store, numbers: range, start: float) -> Decimal:
    """Gives the revenue."""

    def save(txn: Transaction, entries: dict[int, Entry]) -> None:
        for number, entry in entries.items():
            save_entry(txn, entry)
            if number % REFUND_EVERY == 0:
                save_refunds(txn, entry.id, [Refund(entry.charged, SELLER, 0, 0, sent=True)])

    revenue = Decimal(0)
    for page in in_pages(numbers):
        entries = {number: sale_at(number, start) for number in page}
        store.transact(partial(save, entries=entries))
        revenue += sum(entry.charged for entry in entries.values())
    store.tidy(sweep=False)
    return revenue


def timed(admin: http.client.HTTPConnection, path: str, revenue: Decimal) -> float:
    began = time.perf_counter()
    admin.request("GET", path, headers={"authorization": f"Bearer {TOKEN}"})
    body = admin.getresponse().read()
    elapsed = time.perf_counter() - began
    assert f'"{revenue.normalize():f}"'.encode() in body, body[-500:]
    return elapsed


def measure(kind: str) -> dict[str, str]:
    start = time.time() - LASTS - 60
    month = f"/api/report?since={iso_time(start - 86_400)[:10]}&{_ZONE}"
    paths = {
        "Home, 30 days": f"/dashboard/live?span=30d&{_ZONE}",
        **{f"A month, by {by}": f"{month}&by={by}" for by in ("day", "route", "price")},
    }
    with new_store(kind) as url, closing(open_store(url)) as store:
        store.prepare()
        revenue = fill(store, range(ROWS), start)
        with running(_ADMIN, X402_STORE=url) as port:
            admin = http.client.HTTPConnection("127.0.0.1", port)
            figures = {
                "The first report, with no sums yet": f"{timed(admin, month, revenue):.1f} s"
            }
            for name, path in paths.items():
                times = [timed(admin, path, revenue) for _ in range(ROUNDS)]
                figures[name] = f"{statistics.median(times):.2f} s"
        fill(store, range(ROWS + SIZE, ROWS + 11 * SIZE), start)
        began, blocks = time.process_time(), 0
        while sum_more(store):
            blocks += 1
        each = (time.process_time() - began) / (blocks * SIZE)
    return figures | {"Upkeep's CPU for a payment": f"{each * 1e6:.0f} µs"}


def run() -> None:
    Path("admin.json").write_text(json.dumps({"pay_to": SELLER, "admin": {"token": TOKEN}}))
    columns = [measure(kind) for kind in STORES]
    print(f"| {ROWS:,} rows | {' | '.join(STORES)} |\n|---|--:|--:|--:|")
    for name in columns[0]:
        print(f"| {name} | {' | '.join(column[name] for column in columns)} |")
