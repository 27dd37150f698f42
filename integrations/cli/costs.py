"""`cost`: what a model's usage costs."""

from datetime import datetime
from decimal import Decimal
from pathlib import Path
from typing import Annotated, Any

import typer

from x402_pricing.errors import ConfigError, excerpt, printable
from x402_pricing.values.money import format_money, plain

from .common import ConfigOption, RatesOption, print_table, settings_of


def cost(
    context: typer.Context,
    model: str,
    input_tokens: Annotated[
        int | None, typer.Option(help="Cached ones included. [default: 1000]")
    ] = None,
    output_tokens: Annotated[int | None, typer.Option(help="[default: 1000]")] = None,
    cache_read_tokens: int = 0,
    cache_write_tokens: int = 0,
    usage: Annotated[
        list[str] | None, typer.Option(help="Another field of Usage, as NAME=VALUE.")
    ] = None,
    provider: str | None = None,
    at: Annotated[
        str | None, typer.Option(help="An ISO 8601 time; UTC unless it says otherwise.")
    ] = None,
    config: ConfigOption = None,
    custom_pricing_file: RatesOption = None,
    litellm_prices: Annotated[
        Path | None, typer.Option(help="A JSON file of rates in LiteLLM's format.")
    ] = None,
    buyer: Annotated[
        str | None, typer.Option(help="A virtual key's id, for its overrides.")
    ] = None,
    request_type: str = "chat_completion",
) -> None:
    """Print what a model's usage costs, line by line, with the layer that each rate came from."""
    from x402_pricing.shop.for_operators import Caller, Shop, Usage, dry_run, timestamp

    settings = settings_of(
        config, custom_pricing_file=custom_pricing_file, litellm_prices=litellm_prices
    )
    with dry_run(reads_store=True):
        shop = Shop(settings)
    context.call_on_close(shop.close)
    fields: dict[str, Any] = {
        "cache_read_tokens": cache_read_tokens,
        "cache_write_tokens": cache_write_tokens,
    }
    for name, _, value in (text.partition("=") for text in usage or ()):
        if name.replace("-", "_") not in Usage.__dataclass_fields__:
            raise ConfigError(
                f"{excerpt(name)} is not a field of Usage; use {', '.join(Usage.__dataclass_fields__)}"
            )
        fields[name.replace("-", "_")] = (
            int(value) if value.isdecimal() else {"true": True, "false": False}.get(value, value)
        )
    try:
        when = timestamp(datetime.fromisoformat(at) if at else None)
        caller = Caller(buyer, provider and provider.lower(), None, request_type)
        card = shop.settings.cards.find(model, when, caller, shop.records.overrides)
        counts = {"input_tokens": input_tokens, "output_tokens": output_tokens}
        if input_tokens is None and output_tokens is None and not usage:
            counts = {"input_tokens": 1000 + cache_read_tokens + cache_write_tokens}
            counts["output_tokens"] = 1000 * card.has("output_cost_per_token")
        fields = {name: count for name, count in counts.items() if count} | fields
        used = Usage(**fields)
        lines = card.lines(used)
    except (LookupError, ValueError) as error:
        raise ConfigError(str(error)) from None
    rates = {field: _each(field, rate) for field, rate in card.rates.items()}
    rows = [
        (
            line.field,
            plain(line.units),
            rates[line.field],
            format_money(line.cost),
            card.sources[line.field],
        )
        for line in lines
    ]
    print_table(
        ("RATE", "COUNT", "EACH", "COST", "FROM"),
        [*rows, ("total", "", "", format_money(card.cost(used)), "")],
    )
    if card.left_out:
        print(f"Left out of LiteLLM's entry: {printable(', '.join(card.left_out))}")


def _each(field: str, rate: object) -> str:
    if not isinstance(rate, Decimal):
        return "in tiers"
    return format_money(rate) if "cost" in field else f"x{plain(rate)}"
