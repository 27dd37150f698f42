"""`check`, `quote` and `cost`: what things cost, without selling anything."""

import json
from datetime import datetime
from decimal import Decimal
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from x402_pricing.errors import ConfigError, excerpt, log
from x402_pricing.values.money import format_money, plain

from .common import (
    ConfigArgument,
    ConfigOption,
    RatesOption,
    has_store,
    print_table,
    printable,
    settings_of,
)

if TYPE_CHECKING:
    from x402_pricing.shop.for_operators import Settings, Shop


def _shop(settings: "Settings", stored: bool) -> "Shop":
    """Looking at prices never creates a store."""
    from x402_pricing.shop.for_operators import Shop

    if not (stored and has_store(settings)):
        settings.root.store = "memory://"
    return Shop(settings)


def check(
    config: ConfigArgument,
    live: Annotated[
        bool,
        typer.Option(
            "--live",
            help="Also ask the facilitator, the store and the chain. Exits with 1 on a problem.",
        ),
    ] = False,
) -> None:
    """List the routes and their prices, and warn of rules and routes that can never match."""
    from x402_pricing.shop.for_operators import route_warnings

    from ..gateway.app import destinations

    while_loading = BufferingHandler(10_000)
    log.addHandler(while_loading)
    try:
        settings = settings_of(config, selling=True)
        store_url = settings.root.store
        shop = _shop(settings, stored=False)
    finally:
        log.removeHandler(while_loading)
    if shop.settings.root.upstreams:
        destinations(shop.settings)
    routes = shop.routes.sellers
    print_table(
        ("ROUTE", "PRICE"), ((r.name, "free" if r.free else r.price.describe()) for r in routes)
    )
    for payee in dict.fromkeys(
        (p.asset.network, p.address) for route in routes for p in route.definition.payees
    ):
        print("paid on {} to {}".format(*payee))
    for warning in (
        *(record.getMessage() for record in while_loading.buffer),
        *route_warnings(shop.routes),
    ):
        print(f"warning: {printable(warning)}")
    if live:
        _check_live(shop, store_url)


def _check_live(shop: "Shop", store_url: str | None) -> None:
    from x402_pricing.shop.for_operators import check_live

    can_sell = True
    for level, text in check_live(shop, store_url):
        print(f"{level}: {printable(text)}", flush=True)
        can_sell &= level != "problem"
    if not can_sell:
        raise typer.Exit(1)


def quote(
    config: ConfigArgument,
    method: str,
    url: str,
    body: Annotated[str, typer.Option("--body", "-d", help="The request's body, or @FILE.")] = "",
    header: Annotated[
        list[str] | None, typer.Option("--header", "-H", help='"Name: value"; may be repeated.')
    ] = None,
    buyer: Annotated[
        str | None, typer.Option(help="A virtual key's id, to price the request as that buyer.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Print the price of a request, and the steps that lead to it."""
    from x402_pricing.shop.for_operators import preview, share_demand

    if any(":" not in text for text in header or ()):
        raise ConfigError('write a header as "Name: value"')
    headers = [
        (name.strip(), value.strip())
        for name, _, value in (text.partition(":") for text in header or ())
    ]
    try:
        content = (
            Path(body[1:]).read_bytes()
            if body.startswith("@")
            else body.encode("utf-8", "surrogateescape")
        )
    except OSError as error:
        raise ConfigError(f"cannot read {body[1:]} ({error.strerror}); check the path") from None
    if (
        content
        and all(name.lower() != "content-type" for name, _ in headers)
        and content.lstrip()[:1] not in b"{["
    ):
        headers.append(("content-type", "application/x-www-form-urlencoded"))  # as curl does
    shop = _shop(settings_of(config, selling=True), stored=True)
    share_demand(shop.engines, shop.store)
    priced = preview(shop, method, url, headers, content, buyer)
    if as_json:
        print(json.dumps(priced, indent=2))
        return
    amount = {None: "free", "upto": f"up to {priced['price']}"}.get(
        priced["scheme"], priced["price"]
    )
    print(f"{printable(priced['route'] or url)}: {amount}")
    for step in priced["steps"]:
        print(f"  {printable(step)}")
    for accepted in priced["accepts"]:
        print("  = {amount} units of {asset} on {network}, to {payTo}".format(**accepted))


def cost(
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
    from x402_pricing.shop.for_operators import Caller, Usage, timestamp

    settings = settings_of(
        config, custom_pricing_file=custom_pricing_file, litellm_prices=litellm_prices
    )
    shop = _shop(settings, stored=True)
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
        card = shop.settings.cards.find(
            model, when, caller, shop.records.overrides, fields.get("service_tier")
        )
        counts = {"input_tokens": input_tokens, "output_tokens": output_tokens}
        if input_tokens is None and output_tokens is None and not usage:
            counts = {"input_tokens": 1000 + cache_read_tokens + cache_write_tokens}
            counts["output_tokens"] = 1000 * card.has("output_cost_per_token")
        fields = {name: count for name, count in counts.items() if count} | fields
        used = Usage(**fields)
        lines = card.lines(used)
    except (LookupError, ValueError) as error:
        raise ConfigError(str(error)) from None
    rates = {
        field: format_money(rate) if isinstance(rate, Decimal) else "in tiers"
        for field, rate in card.rates.items()
    }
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
