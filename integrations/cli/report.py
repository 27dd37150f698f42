"""`report`: what was earned."""

import json
from decimal import Decimal
from typing import TYPE_CHECKING, Annotated, Any

import typer

from x402_pricing.values.money import EXACT, format_money

from .common import ConfigOption, StoreOption, print_table, shop_of
from .listing import (
    Format,
    FormatOption,
    MoneyOption,
    OutputOption,
    SinceOption,
    UntilOption,
    ZoneOption,
    check_output,
    naming_options,
    warn,
    write_out,
)
from .progress import ProgressLine

if TYPE_CHECKING:
    from x402_pricing.shop.for_operators import Report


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
        _print(earned, by)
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


def _print(earned: "Report", by: str) -> None:
    def line(key: object, figures: dict[str, Any]) -> list[object]:
        amounts = (Decimal(figures[name]) for name in ("revenue", "refunded", "net"))
        return [key, *map(format_money, amounts), figures["payments"], figures["refunds"]]

    lines = [
        line(format_money(Decimal(str(row["key"]))) if by == "price" else row["key"], row)
        for row in earned.rows
    ]
    headings = (by.upper(), "REVENUE", "REFUNDED", "NET", "PAYMENTS", "REFUNDS")
    print_table(headings, [*lines, line("total", earned.total.shown())])
