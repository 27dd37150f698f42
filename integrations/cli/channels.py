"""`channels`: what buyers' payment channels owe, and collecting it."""

import json
from decimal import Decimal
from typing import Annotated, Any

import typer

from x402_pricing.errors import ConfigError, printable
from x402_pricing.values.money import format_money

from .common import NO_FACILITATOR, ConfigOption, StoreOption, print_table, shop_of

app = typer.Typer(
    help="List payment channels, and collect what they owe.",
    no_args_is_help=True,
    rich_markup_mode=None,
)
_AMOUNTS = ("unspent", "earned", "collected", "unclaimed")


@app.command("list")
def list_them(
    config: ConfigOption = None,
    store: StoreOption = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print every field, as JSON.")] = False,
) -> None:
    """List the channels, with what each has earned and how much of that is collected."""
    from x402_pricing.shop.for_operators import list_channels, total_of_channels

    with shop_of(config, store) as shop:
        rows = list_channels(shop.store)
    total = total_of_channels(rows)
    if as_json:
        print(json.dumps({"channels": rows, "total": total}, indent=2))
        return
    lines = [
        [row["id"][:12], row["payer"], *_amounts(row), row["attention"] or row["state"]]
        for row in rows
    ]
    headings = ("CHANNEL", "PAYER", *map(str.upper, _AMOUNTS), "STATE")
    print_table(headings, [*lines, ["total", "", *_amounts(total), ""]])


def _amounts(row: dict[str, Any]) -> list[str]:
    return [format_money(Decimal(row[name])) for name in _AMOUNTS]


@app.command()
def collect(config: ConfigOption = None, store: StoreOption = None) -> None:
    """Collect all that is owed, now. Safe to run again. Exits with 1 if some could not be."""
    with shop_of(config, store) as shop:
        if not shop.settings.names_a_facilitator:
            raise ConfigError(NO_FACILITATOR)
        collected = shop.collecting().run_for_all()
    for text in collected.sweeps:
        print(printable(text))
    for text in collected.problems:
        print(f"problem: {printable(text)}")
    if collected.problems:
        raise typer.Exit(1)
    if not collected.sweeps:
        print("nothing to collect")
