"""Finding one payment, through the admin API over HTTP, on a small and on a large ledger."""

import http.client
import json
import random
import statistics
import sys
import time
from contextlib import ExitStack, closing
from decimal import Decimal
from functools import partial
from hashlib import sha256
from pathlib import Path

from apps import SELLER
from processes import STORES, new_store, running
from services import NETWORK

from x402_pricing.ledger.entries import Entry, id_at
from x402_pricing.ledger.stored import save_entry
from x402_pricing.shop.operations.copying import copy_store
from x402_pricing.store import open_store
from x402_pricing.store.base import Transaction, in_pages
from x402_pricing.values.durations import iso_time

SIZES = (10_000, 1_000_000)
EACH = 10  # payments of one payer, and of one buyer
ROUNDS = 300
TOKEN = "the-benchmarks-admin-token"
_ADMIN = f"{sys.executable} -m x402_pricing.integrations.cli admin admin.json --port {{port}}"
_START, _CENT = 1_800_000_000, Decimal("0.01")


def entry_at(number: int, size: int) -> Entry:
    """A payer's payments are spread over the whole ledger."""
    party, digest = number % (size // EACH), sha256(b"%d" % number).hexdigest()
    return Entry(
        id=id_at(_START + number) + digest[:20],
        time=iso_time(_START + number),
        route="GET /x",
        quoted=_CENT,
        steps=["$0.01"],
        state="settled",
        payer=f"0x{party:040x}",
        buyer=f"vk_{party:024x}",
        charged=_CENT,
        network=NETWORK,
        asset=SELLER,
        pay_to=SELLER,
        scheme="exact",
        transaction=f"0x{digest}",
    )


def filled(size: int) -> str:
    def save(txn: Transaction, numbers: list[int]) -> None:
        for number in numbers:
            save_entry(txn, entry_at(number, size))

    url = f"sqlite:///source-{size}.db"
    with closing(open_store(url)) as store:
        store.prepare()
        for numbers in in_pages(range(size)):
            store.transact(partial(save, numbers=numbers))
        store.tidy(sweep=False)
    return url


def look_up(admin: http.client.HTTPConnection, field: str, entry: Entry) -> float:
    value = getattr(entry, field)
    path = f"/api/payments/{value}" if field == "id" else f"/api/payments?{field}={value}"
    began = time.perf_counter()
    admin.request("GET", path, headers={"authorization": f"Bearer {TOKEN}"})
    body = admin.getresponse().read()
    elapsed = time.perf_counter() - began
    answer = json.loads(body)
    found = [row["id"] for row in answer.get("payments", [answer])]
    assert entry.id in found and len(found) == (EACH if field in ("payer", "buyer") else 1)
    return elapsed


def measure(kind: str, sources: list[str]) -> float:
    """Prints a row for each way to look. Returns how long the larger ledger took to copy."""
    chance = random.Random(402)
    with ExitStack() as stack:
        stores = [stack.enter_context(new_store(kind)) for _ in SIZES]
        for source, store in zip(sources, stores, strict=True):
            began = time.perf_counter()
            copy_store(source, store, lambda what, rows: None)
            copying = time.perf_counter() - began
        ports = [stack.enter_context(running(_ADMIN, X402_STORE=store)) for store in stores]
        admins = [http.client.HTTPConnection("127.0.0.1", port) for port in ports]
        for field in ("id", "transaction", "payer", "buyer"):
            rounds = [
                [
                    1000 * look_up(admin, field, entry_at(chance.randrange(size), size))
                    for admin, size in zip(admins, SIZES, strict=True)
                ]
                for _ in range(ROUNDS)
            ]
            small, large = (statistics.median(times) for times in zip(*rounds, strict=True))
            print(
                f"| {kind}, by {field} | {small:.2f} | {large:.2f} | {large / small:.2f} |",
                flush=True,
            )
    return copying


def run() -> None:
    Path("admin.json").write_text(json.dumps({"pay_to": SELLER, "admin": {"token": TOKEN}}))
    sources = [filled(size) for size in SIZES]
    print(f"| A look-up, ms | {SIZES[0]:,} rows | {SIZES[1]:,} rows | Ratio |\n|---|--:|--:|--:|")
    copies = [f"{kind} {measure(kind, sources):.0f} s" for kind in STORES]
    print(
        f"\n`store copy` of {SIZES[1]:,} rows from SQLite, with its check: to {', '.join(copies)}"
    )
