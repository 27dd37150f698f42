"""`keys`: virtual keys, which say who a buyer is."""

from typing import Annotated

import typer

from x402_pricing.errors import ConfigError, excerpt

from .common import ConfigOption, StoreOption, print_table, shop_of

app = typer.Typer(
    help="Create, list and revoke virtual keys.", no_args_is_help=True, rich_markup_mode=None
)
_ACTOR = "command line"


@app.command()
def create(name: str, config: ConfigOption = None, store: StoreOption = None) -> None:
    """Make a key for a buyer. It is shown this once."""
    if not 0 < len(name.strip()) <= 200 or not name.isprintable():
        raise ConfigError("a key's name is one line of 1 to 200 characters")
    record, key = shop_of(config, store, create=True).records.create_key(name.strip(), _ACTOR)
    print(f"id:  {record['id']}\nkey: {key}\nKeep the key: it is not shown again.")


@app.command("list")
def list_keys(config: ConfigOption = None, store: StoreOption = None) -> None:
    """List the keys, without their values."""
    from x402_pricing.shop.for_operators import KEYS

    fields = ("id", "name", "hint", "created_at", "revoked_at")
    records = shop_of(config, store).records.listed(KEYS)
    print_table(
        ("ID", "NAME", "KEY", "CREATED", "REVOKED"),
        ([record[field] for field in fields] for record in records),
    )


@app.command()
def revoke(
    key_id: Annotated[str, typer.Argument(metavar="ID")],
    config: ConfigOption = None,
    store: StoreOption = None,
) -> None:
    """Stop a key from working. Its holder pays per request from then on."""
    try:
        shop_of(config, store).records.revoke_key(key_id, _ACTOR)
    except KeyError:
        raise ConfigError(
            f"there is no key with the id {excerpt(key_id, 10)}; see: keys list"
        ) from None
    print(f"revoked {key_id}")
