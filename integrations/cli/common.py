"""What the commands share: their options, opening a store, and printing."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from x402_pricing.errors import ConfigError, printable
from x402_pricing.values.money import parse_money

if TYPE_CHECKING:
    from eth_account.signers.local import LocalAccount

    from x402_pricing.shop.for_operators import Settings, Shop

ACTOR = "command line"  # in the audit trail
NO_FACILITATOR = "no facilitator is named; give --config, or set X402_FACILITATOR_URL"

ConfigArgument = Annotated[Path, typer.Argument(help="The configuration file.", show_default=False)]
TargetArgument = Annotated[
    str, typer.Argument(help="A configuration file, or an app as module:app.", show_default=False)
]
ConfigOption = Annotated[
    Path | None, typer.Option("--config", "-c", help="The configuration file, or X402_CONFIG.")
]
StoreOption = Annotated[
    str | None, typer.Option(help="The store's URL, in place of the configured one.")
]
RatesOption = Annotated[
    Path | None,
    typer.Option(help="A YAML, JSON or TOML file of model rates, in place of the configured one."),
]


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    from rich.cells import cell_len

    lines = [list(headings), *([printable(cell) for cell in row] for row in rows)]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print(
            "  ".join(
                cell + " " * (width - cell_len(cell))
                for cell, width in zip(line, widths, strict=True)
            ).rstrip()
        )


def dollars_in(option: str, text: str) -> Decimal:
    """The option's help names the unit, so a bare number is in no doubt."""
    try:
        return parse_money(f"${text.strip()}" if text.strip().isdecimal() else text)
    except ConfigError as error:
        raise ConfigError(f"{option}: {error} (in a shell, leave the $ out)") from None


def wallet_in(variable: str, whose: str) -> "LocalAccount":
    from eth_account import Account

    key = os.environ.get(variable, "").strip()
    try:
        account: LocalAccount = Account.from_key(key)
    except Exception:  # the library's message may quote the key
        problem = "is not a private key (64 hex digits)" if key else "is not set"
        raise ConfigError(f"{variable} {problem}; set it to the key of {whose}") from None
    return account


def settings_of(config: Path | None, selling: bool = False, **arguments: object) -> "Settings":
    from x402_pricing.shop.for_operators import Settings

    return Settings(config, arguments, selling=selling)


@contextmanager
def shop_of(config: Path | None, store: str | None, create: bool = False) -> Iterator["Shop"]:
    """For commands that work on the store, which need no wallet."""
    from x402_pricing.shop.for_operators import Shop, sqlite_path, store_exists

    settings = settings_of(config, store=store)
    if not (create or store_exists(settings.root.store)):
        path = sqlite_path(settings.root.store)
        raise ConfigError(
            f"there is no store at {path}; run this in the app's folder, or give --config or --store"
        )
    with closing(Shop(settings)) as shop:
        shop.connection.open()
        yield shop


def shop_of_subcommand(context: typer.Context, config: Path | None, store: str | None) -> "Shop":
    """Open until the command ends. The two options may also stand before the subcommand's name."""
    outer_config, outer_store = context.obj
    return context.with_resource(shop_of(config or outer_config, store or outer_store))
