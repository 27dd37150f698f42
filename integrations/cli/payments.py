"""`payments`: the ledger."""

import csv
import json
import sys
from collections import Counter, defaultdict
from collections.abc import Iterable
from datetime import datetime
from decimal import Decimal
from enum import StrEnum
from functools import partial
from itertools import islice
from typing import Annotated, Any

import typer

from x402_pricing.errors import ConfigError, excerpt
from x402_pricing.values.money import EXACT, ZERO, format_money, to_number

from .common import NO_FACILITATOR, ConfigOption, StoreOption, print_table, printable, shop_of
from .refunds import refund

app = typer.Typer(rich_markup_mode=None)
_SHOWN = 50
_REFUND_UNFINISHED = "its refund is unfinished; run payments refund ID again"


class Format(StrEnum):
    table = "table"
    csv = "csv"
    json = "json"


@app.callback(invoke_without_command=True)
def payments(
    context: typer.Context,
    config: ConfigOption = None,
    store: StoreOption = None,
    output: Annotated[
        Format, typer.Option("--format", help="csv and json export every field.")
    ] = Format.table,
    state: str | None = None,
    route: Annotated[str | None, typer.Option(help='Such as "GET /weather".')] = None,
    payer: Annotated[str | None, typer.Option(help="A wallet's address, or a buyer's id.")] = None,
    since: Annotated[str | None, typer.Option(help="An ISO 8601 date or time, in UTC.")] = None,
    limit: Annotated[
        int | None, typer.Option(min=0, help=f"The newest so many. A table shows {_SHOWN}.")
    ] = None,
) -> None:
    """List, total and export payments."""
    context.obj = config, store
    if context.invoked_subcommand:
        return
    from x402_pricing.shop.for_operators import FIELDS, STATES, timestamp

    if state not in (None, *STATES):
        raise ConfigError(f"{excerpt(state)} is not a state; use one of {', '.join(STATES)}")
    try:
        start = timestamp(datetime.fromisoformat(since)) if since else None
    except ValueError:
        raise ConfigError(
            f"{excerpt(since)} is not a time; write 2026-01-31 or 2026-01-31T09:00"
        ) from None
    newest_first = output is Format.table or limit is not None
    entries: Iterable[dict[str, object]] = (
        entry
        for entry in shop_of(config, store).payments(start, newest_first)
        if state in (None, entry["state"])
        and route in (None, entry["route"])
        and (
            payer is None
            or payer == entry["buyer"]
            or payer.lower() == (entry["payer"] or "").lower()
        )
    )
    if output is Format.table:
        _print_totals(entries, _SHOWN if limit is None else limit)
        return
    entries = entries if limit is None else reversed(list(islice(entries, limit)))
    if output is Format.json:
        print("[", end="")
        for number, entry in enumerate(entries):
            print("," if number else "", json.dumps(entry), sep="\n", end="")
        print("\n]")
    else:
        writer = csv.writer(sys.stdout, lineterminator="\n")
        writer.writerow(FIELDS)
        writer.writerows([_cell(value) for value in entry.values()] for entry in entries)


def _cell(value: object) -> str:
    """A spreadsheet runs text that starts like a formula, unless an apostrophe comes first."""
    if isinstance(value, list) and all(isinstance(item, str) for item in value):
        value = "; ".join(value)
    elif isinstance(value, dict | list | bool):
        value = json.dumps(value)
    text = printable(value)
    return (
        f"'{text}"
        if text.lstrip().startswith(("=", "+", "-", "@")) and to_number(text) is None
        else text
    )


def _print_entries(entries: Iterable[dict[str, object]], last_column: str) -> None:
    fields = ("id", "time", "state", "route", "quoted", "charged")
    rows = (
        [*map(entry.get, fields), entry["payer"] or entry["buyer"], entry[last_column]]
        for entry in entries
    )
    print_table([name.upper() for name in (*fields, "payer", last_column)], rows)


def _print_totals(newest_first: Iterable[dict[str, Any]], limit: int) -> None:
    shown: list[dict[str, object]] = []
    counts: Counter[str] = Counter()
    sums: defaultdict[str, Decimal] = defaultdict(lambda: ZERO)
    refunded = ZERO
    for entry in newest_first:
        if len(shown) < limit:
            shown.append(entry)
        counts[entry["state"]] += 1
        sums[entry["state"]] = EXACT.add(sums[entry["state"]], Decimal(entry["charged"]))
        refunded = EXACT.add(refunded, Decimal(entry["refunded"] or 0))
    _print_entries(reversed(shown), "transaction")
    print(f"\n{len(shown)} of {counts.total()} shown")
    print_table(
        ("STATE", "COUNT", "TOTAL"),
        ((state, n, format_money(sums[state])) for state, n in sorted(counts.items())),
    )
    if refunded:
        print(f"Of what was settled, {format_money(refunded)} has been refunded.")


@app.command()
def reconcile(
    context: typer.Context,
    config: ConfigOption = None,
    store: StoreOption = None,
    older_than: Annotated[
        float, typer.Option(min=0, help="Leave requests that began fewer seconds ago alone.")
    ] = 120,
) -> None:
    """Find out now what became of unknown payments. Exits with 1 if any needs a person."""
    from x402_pricing.shop.for_operators import as_row, every_refund, load_entry

    shop, troubled = shop_of(config or context.obj[0], store or context.obj[1]), []
    for before, entry, needs_facilitator in shop.reconciler.reconcile(older_than):
        if before != entry.state:
            print(f"{entry.id}: {before} -> {entry.state}")
        if needs_facilitator:
            troubled.append(as_row(entry) | {"attention": NO_FACILITATOR})
        elif entry.attention or entry.state == "unknown":
            troubled.append(
                as_row(entry) | {"attention": entry.attention or f"still unknown ({entry.reason})"}
            )
    for payment_id, refunds in every_refund(shop.store).items():
        refunded = shop.store.transact(partial(load_entry, payment_id=payment_id), write=False)
        if refunded and not refunds[-1].sent:
            troubled.append(as_row(refunded) | {"attention": _REFUND_UNFINISHED})
    shop.upkeep.tick()
    print(f"{len(troubled)} need a person" + (":" if troubled else "."))
    if troubled:
        _print_entries(troubled, "attention")
        print("When one is dealt with, record that with: x402-pricing payments resolve ID")
        raise typer.Exit(1)


@app.command()
def resolve(
    context: typer.Context,
    payment_id: Annotated[str, typer.Argument(metavar="ID")],
    charged: Annotated[
        bool | None, typer.Option("--charged/--not-charged", help="What the chain shows.")
    ] = None,
    transaction: Annotated[
        str | None, typer.Option(help="The hash of the transfer, if there was one.")
    ] = None,
    config: ConfigOption = None,
    store: StoreOption = None,
) -> None:
    """Record what became of an unknown payment, or that a flagged one has been dealt with. Moves no money."""

    shop = shop_of(config or context.obj[0], store or context.obj[1])
    try:
        entry = shop.reconciler.resolve(payment_id, charged, transaction)
    except (LookupError, ValueError) as error:
        raise ConfigError(str(error)) from None
    shop.upkeep.tick()
    print(f"{entry.id}: {entry.state}")


app.command()(refund)
