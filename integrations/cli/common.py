"""What the commands share: their options, opening a store, and printing."""

import os
import sys
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from decimal import Decimal
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from x402_pricing.errors import ConfigError, excerpt, printable
from x402_pricing.values.money import parse_money

from .progress import ProgressLine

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


class Format(StrEnum):
    table = "table"
    csv = "csv"
    json = "json"


FormatOption = Annotated[Format, typer.Option("--format", help="csv and json have every field.")]
OutputOption = Annotated[
    Path | None, typer.Option(help="A file for the csv or json. A spreadsheet opens its csv.")
]
SinceOption = Annotated[str | None, typer.Option(help="An ISO 8601 date or time.")]
UntilOption = Annotated[
    str | None, typer.Option(help="An ISO 8601 date or time, which is not included.")
]
ZoneOption = Annotated[
    str | None, typer.Option(help="Of dates and times, such as Asia/Shanghai. By default UTC.")
]
MoneyOption = Annotated[str | None, typer.Option(help="real, test or all (the default).")]
_MAY_BE_OVERRIDDEN = ("config", "store", "form")  # as by the user of an alias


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


class ListingCommand(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        _refuse_what_would_be_ignored(self, ctx, args)
        return super().parse_args(ctx, args)


class ListingGroup(TyperGroup):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        _refuse_what_would_be_ignored(self, ctx, args)
        return super().parse_args(ctx, args)


def _refuse_what_would_be_ignored(
    command: TyperCommand | TyperGroup, context: Any, arguments: list[str]
) -> None:
    """The parser keeps only the last value of an option, and a subcommand gets none of its group's."""
    _, rest, given = command.make_parser(context).parse_args(list(arguments))
    filters = Counter(
        option.opts[0] for option in given if option.name not in (*_MAY_BE_OVERRIDDEN, "help")
    )
    for name, count in filters.items():
        if count > 1:
            raise ConfigError(f"{name} is given {count} times; give it once")
        if rest and isinstance(command, TyperGroup) and rest[0] in command.commands:
            raise ConfigError(f"{name} is for the list, and not for {rest[0]}; leave it out")


@contextmanager
def naming_options() -> Iterator[None]:
    try:
        yield
    except ConfigError as error:
        if not error._keys:
            raise
        raise ConfigError(f"--{str(error._keys[0]).replace('_', '-')}: {error}") from None


def check_output(form: Format, output: Path | None) -> None:
    if output and form is Format.table:
        raise ConfigError("--output is for an export; add --format csv or --format json")


def write_out(texts: Iterable[str], output: Path | None, progress: ProgressLine) -> None:
    if output is None:
        for text in texts:
            if sys.stdout.isatty():
                progress.clear()
            sys.stdout.write(text)
    else:
        try:
            with output.open("w", encoding="utf-8", newline="") as file:
                file.writelines(texts)
        except OSError as error:
            raise ConfigError(
                f"cannot write {excerpt(str(output))} ({error.strerror}); give another --output"
            ) from None
    progress.clear()


def warn(message: str) -> None:
    """Beside the output, which may be piped."""
    print(f"warning: {printable(message)}", file=sys.stderr)
