"""The `x402-pricing` command. Each command imports what it needs when it runs, so that `--help` is quick."""

import io
import sys
from typing import Annotated

import typer

from x402_pricing.errors import ConfigError, RequestError, StoreError, printable

from . import buy, channels, costs, keys, payments, prices, servers, store
from .common import ListingCommand

_app = typer.Typer(
    help="Prices for APIs that charge over x402.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _command in (
    servers.demo,
    prices.check,
    prices.quote,
    buy.buy,
    prices.schema,
    costs.cost,
    servers.serve,
    servers.admin,
    servers.simulate,
):
    _app.command()(_command)
_app.command(cls=ListingCommand)(payments.report)
_app.add_typer(payments.app, name="payments")
_app.add_typer(channels.app, name="channels")
_app.add_typer(keys.app, name="keys")
_app.add_typer(store.app, name="store")


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"x402-pricing {version('x402-pricing')}")
        raise typer.Exit


@_app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    pass


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # For a terminal that cannot show every letter.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        _app(prog_name="x402-pricing")
    except RequestError as error:
        sys.exit(f"refused with {error.status}: {printable(error.message)}")
    except (ConfigError, StoreError) as error:
        sys.exit(f"error: {printable(str(error))}")
