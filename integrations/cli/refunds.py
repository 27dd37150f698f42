"""`payments refund`. Nothing else reads the refund wallet's key."""

import os
from typing import TYPE_CHECKING, Annotated

import typer

from x402_pricing.errors import ConfigError
from x402_pricing.values.money import format_money, parse_money

from .common import NO_FACILITATOR, ConfigOption, StoreOption, shop_of_subcommand

if TYPE_CHECKING:
    from eth_account.signers.local import LocalAccount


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
    dollars = None if amount is None else parse_money(amount)
    account = _refund_wallet()
    shop = shop_of_subcommand(context, config, store)
    if not shop.settings.names_a_facilitator:
        raise ConfigError(NO_FACILITATOR)
    refunding = shop.refunding(payment_id)
    sent = refunding.send(account, dollars)
    where = f", in {sent.transaction}" if sent.transaction else ""
    print(f"{payment_id}: refunded {format_money(sent.amount)} to {refunding.entry.payer}{where}")


def _refund_wallet() -> "LocalAccount":
    from eth_account import Account

    key = os.environ.get("X402_REFUND_KEY", "").strip()
    try:
        account: LocalAccount = Account.from_key(key)
    except Exception:  # the library's message may quote the key
        problem = "is not a private key (64 hex digits)" if key else "is not set"
        raise ConfigError(
            f"X402_REFUND_KEY {problem}; set it to the key of a wallet that pays refunds"
        ) from None
    return account
