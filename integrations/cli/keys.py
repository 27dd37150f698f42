"""`keys`: virtual keys, which say who a buyer is."""

from typing import Annotated

import typer

from x402_pricing.errors import ConfigError, excerpt
from x402_pricing.values.money import format_money

from .common import ACTOR, ConfigOption, StoreOption, print_table, shop_of

app = typer.Typer(
    help="Create, list, rotate and revoke virtual keys.",
    no_args_is_help=True,
    rich_markup_mode=None,
)
KeyId = Annotated[str, typer.Argument(metavar="ID")]


@app.command()
def create(name: str, config: ConfigOption = None, store: StoreOption = None) -> None:
    """Make a key for a buyer. It is shown this once."""
    if not 0 < len(name.strip()) <= 200 or not name.isprintable():
        raise ConfigError("a key's name is one line of 1 to 200 characters")
    with shop_of(config, store, create=True) as shop:
        record, key = shop.records.create_key(name.strip(), ACTOR)
    _print_key(record["id"], key)


@app.command("list")
def list_keys(config: ConfigOption = None, store: StoreOption = None) -> None:
    """List the keys, without their values, and what each owes."""
    from x402_pricing.shop.for_operators import KEYS, debts_of

    fields = ("id", "name", "hint", "created_at", "revoked_at")
    with shop_of(config, store) as shop:
        records = shop.records.listed(KEYS)
        debts = debts_of(shop.store, [record["id"] for record in records])
    print_table(
        ("ID", "NAME", "KEY", "CREATED", "REVOKED", "OWES"),
        (
            [*(record[field] for field in fields), format_money(debt)]
            for record, debt in zip(records, debts, strict=True)
        ),
    )


@app.command()
def rotate(key_id: KeyId, config: ConfigOption = None, store: StoreOption = None) -> None:
    """Give a key a new value. Its buyer keeps their tab, passes and overrides; the old value stops working."""
    from x402_pricing.shop.for_operators import KEYS

    with shop_of(config, store) as shop:
        revoked = [record["id"] for record in shop.records.listed(KEYS) if record["revoked_at"]]
        try:
            _, key = shop.records.rotate_key(key_id, ACTOR)
        except KeyError:
            raise _no_such_key(key_id) from None
    _print_key(key_id, key)
    if key_id in revoked:
        print("It was revoked, and now works again with this value.")


@app.command()
def revoke(key_id: KeyId, config: ConfigOption = None, store: StoreOption = None) -> None:
    """Stop a key from working, except to read and pay its tab. Its holder pays per request from then on."""
    from x402_pricing.shop.for_operators import debts_of

    with shop_of(config, store) as shop:
        try:
            shop.records.revoke_key(key_id, ACTOR)
        except KeyError:
            raise _no_such_key(key_id) from None
        print(f"revoked {key_id}")
        [debt] = debts_of(shop.store, [key_id])
    if debt:
        print(f"warning: it owes {format_money(debt)}; the key can still read and pay its tab")


def _print_key(key_id: str, key: str) -> None:
    print(f"id:  {key_id}\nkey: {key}\nKeep the key: it is not shown again.")


def _no_such_key(key_id: str) -> ConfigError:
    return ConfigError(f"there is no key with the id {excerpt(key_id, 10)}; see: keys list")
