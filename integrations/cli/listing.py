"""What `payments` and `report` share: their options, and writing an export."""

import sys
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from x402_pricing.errors import ConfigError, excerpt, printable

from .progress import ProgressLine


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
