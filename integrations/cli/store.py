"""`store`: moving to another store."""

from typing import Annotated

import typer

from .progress import ProgressLine

app = typer.Typer(help="Copy a store.", no_args_is_help=True, rich_markup_mode=None)


@app.command()
def copy(
    source: Annotated[str, typer.Argument(metavar="FROM", help="A store's URL.")],
    target: Annotated[str, typer.Argument(metavar="TO", help="The URL of an empty store.")],
) -> None:
    """Copy all that a store holds into another, and check the copy. Stop the app first. Safe to run again."""
    from x402_pricing.shop.for_operators import copy_store

    progress = ProgressLine()
    try:
        counts = copy_store(source, target, progress)
    finally:
        progress.clear()
    for name, count in counts.items():
        print(f"{name}: {count:,}")
    print("Checked: both stores hold the same. Point the store setting at the new one.")
