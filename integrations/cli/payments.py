"""`payments` and `report`: the ledger, and what it comes to."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from decimal import Decimal
from itertools import islice
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias

import typer

from x402_pricing.errors import ConfigError, printable
from x402_pricing.values.money import EXACT, ZERO, format_money

from .common import (
    ACTOR,
    NO_FACILITATOR,
    ConfigOption,
    Format,
    FormatOption,
    ListingGroup,
    MoneyOption,
    OutputOption,
    SinceOption,
    StoreOption,
    UntilOption,
    ZoneOption,
    check_output,
    dollars_in,
    naming_options,
    print_table,
    shop_of,
    shop_of_subcommand,
    wallet_in,
    warn,
    write_out,
)
from .progress import ProgressLine

if TYPE_CHECKING:
    from x402_pricing.shop.for_operators import Report

app = typer.Typer(cls=ListingGroup, rich_markup_mode=None)
_SHOWN = 50

Row: TypeAlias = dict[str, Any]


@app.callback(invoke_without_command=True)
def payments(
    context: typer.Context,
    config: ConfigOption = None,
    store: StoreOption = None,
    form: FormatOption = Format.table,
    output: OutputOption = None,
    state: str | None = None,
    route: Annotated[str | None, typer.Option(help='Such as "GET /weather".')] = None,
    payer: Annotated[str | None, typer.Option(help="A wallet's address, or a buyer's id.")] = None,
    buyer: Annotated[str | None, typer.Option(help="A known buyer's id.")] = None,
    transaction: Annotated[
        str | None, typer.Option(help="The hash of a payment's transfer, or of its refund.")
    ] = None,
    attention: Annotated[
        bool, typer.Option("--attention", help="Only those that need a person.")
    ] = False,
    money: MoneyOption = None,
    since: SinceOption = None,
    until: UntilOption = None,
    time_zone: ZoneOption = None,
    before: Annotated[
        str | None, typer.Option(metavar="ID", help="Only those older than this payment.")
    ] = None,
    limit: Annotated[
        int | None, typer.Option(min=0, help=f"The newest so many. A table shows {_SHOWN}.")
    ] = None,
) -> None:
    """List, total and export payments."""
    context.obj = config, store
    if context.invoked_subcommand:
        return
    from x402_pricing.shop.for_operators import (
        local_time,
        payments_as_csv,
        read_filter,
        read_zone,
        trouble_with,
    )

    check_output(form, output)
    shop, progress = context.with_resource(shop_of(config, store)), ProgressLine()
    with naming_options():
        wanted, warnings = read_filter(
            shop,
            state=state,
            route=route,
            payer=payer,
            buyer=buyer,
            transaction=transaction,
            attention=attention or None,
            money=money,
            since=since,
            until=until,
            time_zone=time_zone,
            before=before,
        )
    for warning in warnings:
        warn(warning)
    zone = read_zone(time_zone) if time_zone else None
    newest_first = form is Format.table or limit is not None
    entries: Iterable[Row] = shop.search(newest_first, progress).rows(wanted)
    if form is Format.table:
        if attention:
            now = shop.settings.clock()
            entries = (row | {"attention": trouble_with(row, now)} for row in entries)
        if zone:
            entries = (row | {"time": local_time(row["time"], zone)} for row in entries)
        last_column = "attention" if attention else "transaction"
        _print_totals(entries, _SHOWN if limit is None else limit, last_column, progress)
        return
    entries = entries if limit is None else reversed(list(islice(entries, limit)))
    if form is Format.csv:
        write_out(payments_as_csv(entries, zone, output is not None), output, progress)
    else:
        write_out(_as_json(entries), output, progress)


def _as_json(entries: Iterable[Row]) -> Iterator[str]:
    yield "["
    for number, entry in enumerate(entries):
        yield f"{',' if number else ''}\n{json.dumps(entry)}"
    yield "\n]\n"


def _print_entries(entries: Iterable[Row], last_column: str) -> None:
    fields = ("id", "time", "state", "route", "quoted", "charged")
    rows = (
        [*map(entry.get, fields), entry["payer"] or entry["buyer"], entry[last_column]]
        for entry in entries
    )
    print_table([name.upper() for name in (*fields, "payer", last_column)], rows)


def _print_totals(
    newest_first: Iterable[Row], limit: int, last_column: str, progress: ProgressLine
) -> None:
    shown: list[Row] = []
    counts: Counter[str] = Counter()
    sums: defaultdict[str, Decimal] = defaultdict(lambda: ZERO)
    refunded = uncollected = ZERO
    for entry in newest_first:
        if len(shown) < limit:
            shown.append(entry)
        counts[entry["state"]] += 1
        sums[entry["state"]] = EXACT.add(sums[entry["state"]], Decimal(entry["charged"]))
        refunded = EXACT.add(refunded, Decimal(entry["refunded"] or 0))
        uncollected = EXACT.add(uncollected, Decimal(entry["uncollected"] or 0))
    progress.clear()
    _print_entries(reversed(shown), last_column)
    print(f"\n{len(shown)} of {counts.total()} shown")
    print_table(
        ("STATE", "COUNT", "TOTAL"),
        ((state, n, format_money(sums[state])) for state, n in sorted(counts.items())),
    )
    if refunded:
        print(f"Of what was settled, {format_money(refunded)} has been refunded.")
    if uncollected:
        print(f"Of what was settled, {format_money(uncollected)} is still to be collected.")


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
    from x402_pricing.shop.for_operators import Filter, as_row, trouble_with

    shop, progress = shop_of_subcommand(context, config, store), ProgressLine()
    by_id = {}
    for before, entry, needs_facilitator in shop.reconciler.reconcile(older_than):
        progress("reconciling payments", 1)
        if before != entry.state:
            progress.clear()
            print(f"{entry.id}: {before} -> {entry.state}")
        if needs_facilitator:
            by_id[entry.id] = as_row(entry) | {"attention": NO_FACILITATOR}
    progress.clear()
    for row in shop.search().rows(Filter(attention=True)):
        is_running = row["state"] in ("pending", "settling")  # or it would have been looked into
        if not is_running:
            by_id.setdefault(
                row["id"], row | {"attention": trouble_with(row, shop.settings.clock())}
            )
    troubled = [by_id[payment_id] for payment_id in sorted(by_id)]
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
        bool, typer.Option("--charged", help="The chain shows its transfer.")
    ] = False,
    not_charged: Annotated[
        bool, typer.Option("--not-charged", help="The chain shows none.")
    ] = False,
    transaction: Annotated[
        str | None, typer.Option(help="The hash of the transfer, if there was one.")
    ] = None,
    config: ConfigOption = None,
    store: StoreOption = None,
) -> None:
    """Record what became of an unknown payment, correct that, or clear a flag. Moves no money."""
    from x402_pricing.shop.for_operators import NotWaiting, WrongWord

    if charged and not_charged:
        raise ConfigError("--charged and --not-charged contradict each other; give one")
    answer = charged if charged or not_charged else None
    shop = shop_of_subcommand(context, config, store)
    try:
        entry = shop.resolve(payment_id, answer, (transaction or "").strip() or None, ACTOR)
    except NotWaiting as error:
        raise ConfigError(f"{error}; list them with: payments --attention") from None
    except WrongWord as error:
        flags = {"charged": " (--charged or --not-charged)", "transaction": " (--transaction)"}
        raise ConfigError(f"{error}{flags.get(error.field, '')}") from None
    shop.upkeep.tick()
    print(f"{entry.id}: {entry.state}")
    if entry.attention:
        print(f"It needs a person: {printable(entry.attention)}")


@app.command()
def refund(
    context: typer.Context,
    payment_id: Annotated[str, typer.Argument(metavar="ID")],
    amount: Annotated[
        str | None, typer.Option(help="Dollars, such as 0.25. [default: all that is left]")
    ] = None,
    config: ConfigOption = None,
    store: StoreOption = None,
) -> None:
    """Pay a buyer back, from the wallet whose key is in X402_REFUND_KEY. Safe to run again."""
    dollars = None if amount is None else dollars_in("--amount", amount)
    account = wallet_in("X402_REFUND_KEY", "a wallet that pays refunds")
    shop = shop_of_subcommand(context, config, store)
    if not shop.settings.names_a_facilitator:
        raise ConfigError(NO_FACILITATOR)
    refunding = shop.refunding(payment_id, ACTOR)
    sent = refunding.send(account, dollars)
    where = f", in {sent.transaction}" if sent.transaction else ""
    print(f"{payment_id}: refunded {format_money(sent.amount)} to {refunding.entry.payer}{where}")


def report(
    config: ConfigOption = None,
    store: StoreOption = None,
    by: Annotated[str, typer.Option(help="day, month, route or price.")] = "day",
    since: SinceOption = None,
    until: UntilOption = None,
    time_zone: ZoneOption = None,
    money: MoneyOption = None,
    form: FormatOption = Format.table,
    output: OutputOption = None,
    rebuild: Annotated[
        bool, typer.Option("--rebuild", help="First add up the whole ledger afresh.")
    ] = False,
) -> None:
    """Say what was earned: revenue, refunds and net, by day, month, route or price."""
    from x402_pricing.shop.for_operators import (
        make_report,
        read_money,
        read_times,
        rebuild_sums,
        report_as_csv,
    )

    check_output(form, output)
    progress = ProgressLine()
    with shop_of(config, store) as shop, naming_options():
        times, is_test = read_times(since, until, time_zone), read_money(money)
        if rebuild:
            rebuild_sums(shop.store, progress)
        earned = make_report(shop.store, by, times, is_test, progress)
    progress.clear()
    if form is Format.table:
        _print_report(earned, by)
    elif form is Format.csv:
        write_out([report_as_csv(earned, output is not None)], output, progress)
    else:
        write_out([json.dumps(earned.shown(), indent=2), "\n"], output, progress)
    if test_revenue := earned.total.test_revenue:
        real = EXACT.subtract(earned.total.revenue, test_revenue)
        if real:
            of_tests = format_money(test_revenue)
            warn(f"{of_tests} of the revenue is test money; leave it out with --money real")
        elif form is Format.table:
            print("All of it is test money.")


def _print_report(earned: "Report", by: str) -> None:
    names = ["revenue", "refunded", "net", *["uncollected"] * bool(earned.total.uncollected)]

    def line(key: object, figures: dict[str, Any]) -> list[object]:
        amounts = (Decimal(figures[name]) for name in names)
        return [key, *map(format_money, amounts), figures["payments"], figures["refunds"]]

    lines = [
        line(format_money(Decimal(str(row["key"]))) if by == "price" else row["key"], row)
        for row in earned.rows
    ]
    headings = (by.upper(), *map(str.upper, names), "PAYMENTS", "REFUNDS")
    print_table(headings, [*lines, line("total", earned.total.shown())])
