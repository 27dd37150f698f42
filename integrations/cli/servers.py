"""The commands that listen on a port: `serve`, `admin`, `simulate` and `demo`."""

import os
import secrets
import webbrowser
from contextlib import closing
from typing import Annotated, Any

import typer

from x402_pricing import Pricing
from x402_pricing.errors import ConfigError
from x402_pricing.values.money import format_money

from .common import ConfigArgument, RatesOption, print_table

LOOPBACK = "127.0.0.1"
Port = Annotated[int, typer.Option(min=0, max=65_535)]


def _run(app: Any, host: str, port: int, **options: Any) -> None:
    import uvicorn

    # Forwarded headers are judged by trusted_proxies alone.
    uvicorn.run(app, host=host, port=port, proxy_headers=False, **options)


def serve(
    context: typer.Context,
    config: ConfigArgument,
    host: Annotated[
        str | None, typer.Option(help="[default: gateway.hostname, or 127.0.0.1]")
    ] = None,
    port: Annotated[
        int | None, typer.Option(min=0, max=65_535, help="[default: gateway.port, or 3000]")
    ] = None,
    workers: Annotated[int, typer.Option(min=1)] = 1,
    custom_pricing_file: RatesOption = None,
) -> None:
    """Sell the configured upstreams through a reverse proxy."""
    from x402_pricing.shop.for_operators import is_in_memory

    from ..gateway import app as gateway

    pricing = Pricing(config, custom_pricing_file=custom_pricing_file)
    context.call_on_close(pricing.close)
    app, root = gateway.gateway(pricing), pricing._shop.settings.root
    address = host or root.gateway.hostname, root.gateway.port if port is None else port
    pricing._shop.start()
    if workers == 1:
        _run(app, *address)
        return
    if is_in_memory(root.store):
        raise ConfigError(
            "workers cannot share a memory store, so one payment could be served twice; use SQLite, PostgreSQL or Redis"
        )
    os.environ[gateway.CONFIG_VARIABLE] = str(config)
    if custom_pricing_file:
        os.environ[gateway.RATES_VARIABLE] = str(custom_pricing_file)
    _run(f"{gateway.__name__}:for_worker", *address, workers=workers, factory=True)


def admin(config: ConfigArgument, host: str = LOOPBACK, port: Port = 8402) -> None:
    """Serve the admin API and the dashboard alone, beside an app that uses the same store."""
    from ..admin import AdminApp

    with closing(Pricing(config)) as pricing:
        app = AdminApp(pricing)
        print(f"Dashboard: http://{host}:{port}/dashboard", flush=True)
        _run(app, host, port)


def simulate(
    pattern: Annotated[
        str | None, typer.Option(help="organic, spike, flood, decay or event. Prints a run.")
    ] = None,
    seed: Annotated[
        int | None, typer.Option(help="Prints a run; the same seed gives the same one.")
    ] = None,
    seconds: int | None = None,
    base: str = "$0.001",
    window: float = 60,
    alpha: float = 0.3,
    elasticity: Annotated[
        float, typer.Option(help="At m times the base, m^-elasticity of the buyers stay.")
    ] = 0,
    capacity: Annotated[
        str | None,
        typer.Option(help="Such as 50/s. Prints a run beside the curve and a flat price."),
    ] = None,
    most: Annotated[
        str | None,
        typer.Option("--max", help="The most that the capacity's price may be. [default: 100x]"),
    ] = None,
    port: Annotated[
        int, typer.Option(min=0, max=65_535, help="For the page. [default: a free one]")
    ] = 0,
    browser: Annotated[bool, typer.Option(help="Open the page in a browser.")] = True,
) -> None:
    """Try surge settings on made-up traffic: in the browser, or printed with --pattern, --seed or --capacity."""
    from x402_pricing.shop.for_operators import simulate as run

    if most is not None and capacity is None:
        raise ConfigError("--max is the highest price of a capacity; add --capacity, such as 50/s")
    if pattern is None and seed is None and capacity is None:
        _open_simulator(port, browser)
        return
    result = run(
        (pattern or "spike").lower(),
        seconds,
        base,
        window,
        1,
        alpha,
        elasticity=elasticity,
        seed=1 if seed is None else seed,
        capacity=capacity,
        most="100x" if most is None else most,
    )
    (_print_curve if capacity is None else _print_comparison)(result)


def _print_comparison(result: dict[str, Any]) -> None:
    seconds = [row["compared"] for row in result["rows"]]
    prices = (
        (second, *(f"${each['price']:.6f}" for each in compared.values()))
        for second, compared in enumerate(seconds)
    )
    print_table(("SECOND", *map(str.upper, seconds[0])), prices)
    print()
    totals = (
        (name, each["served"], each["turnedAway"], format_money(each["earned"]))
        for name, each in seconds[-1].items()
    )
    print_table(("PRICE", "SERVED", "TURNED AWAY", "EARNED"), totals)
    print(f"\n{result['capacityYaml']}", end="")


def _print_curve(result: dict[str, Any]) -> None:
    rows = result["rows"]
    shown = (
        (
            r["second"],
            r["requests"],
            r["demand"],
            r["tier"],
            f"${r['raw']:.6f}",
            f"${r['price']:.6f}",
        )
        for r in rows
    )
    print_table(("SECOND", "REQUESTS", "DEMAND", "TIER", "RAW", "PRICE"), shown)
    revenue, flat = (format_money(rows[-1][key]) for key in ("revenue", "flatRevenue"))
    print(f"\nrevenue {revenue}, against {flat} at a flat price\n")
    print(result["yaml"], end="")


def _open_simulator(port: int, browser: bool) -> None:
    from ..admin import AdminApp
    from .loopback import PLAY_SETTINGS, serving, wait_for_interrupt

    token = secrets.token_urlsafe(24)
    pricing = Pricing({}, facilitator="sandbox", **PLAY_SETTINGS)
    with closing(pricing), serving(AdminApp(pricing, token=token), port) as url:
        page = f"{url}/dashboard#view=simulator&token={token}"
        print(f"Simulator: {page}\nPress Ctrl+C to stop.", flush=True)
        if browser:
            webbrowser.open(page)
        wait_for_interrupt()


def demo(
    serve: Annotated[
        bool, typer.Option("--serve", help="Keep running, with traffic and the dashboard.")
    ] = False,
    port: Annotated[int, typer.Option(min=0, max=65_535, help="[default: a free one]")] = 0,
) -> None:
    """Start a shop with play money on loopback, and buy from each kind of price with the official client."""
    from .demo import run_demo

    run_demo(port, serve)
