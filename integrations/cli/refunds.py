"""`payments refund`. Nothing else reads the refund wallet's key."""

from typing import Annotated

import typer

from x402_pricing.errors import ConfigError
from x402_pricing.values.money import format_money

from .common import (
    ACTOR,
    NO_FACILITATOR,
    ConfigOption,
    StoreOption,
    dollars_in,
    shop_of_subcommand,
    wallet_in,
)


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
    dollars = None if amount is None else dollars_in("--amount", amount)
    account = wallet_in("X402_REFUND_KEY", "a wallet that pays refunds")
    shop = shop_of_subcommand(context, config, store)
    if not shop.settings.names_a_facilitator:
        raise ConfigError(NO_FACILITATOR)
    refunding = shop.refunding(payment_id, ACTOR)
    sent = refunding.send(account, dollars)
    where = f", in {sent.transaction}" if sent.transaction else ""
    print(f"{payment_id}: refunded {format_money(sent.amount)} to {refunding.entry.payer}{where}")
