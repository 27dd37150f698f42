"""The dashboard's page, and the data behind Home and the simulator."""

import base64
import hashlib
from functools import cache
from importlib.resources import files
from importlib.util import find_spec
from itertools import islice
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field
from starlette.responses import FileResponse, HTMLResponse, Response

from x402_pricing.errors import ConfigError
from x402_pricing.shop.for_operators import (
    DEFAULT_TIERS,
    PATCH_FIELDS,
    REQUEST_TYPES,
    SCOPES,
    STATES,
    TEST_NETWORKS,
    Filter,
    Strict,
    catch_up_on_all,
    drive,
    simulate,
)

from . import payment_pages, price_pages
from .operations import ApiCall, ApiError, Operation, checked
from .sales import Period, sales

_SHOWN, _RECENT = 25, 10
_PAGES = (
    *("live", "report", "payments", "payment", "buyers", "channels", "audit"),
    *("override-form", "price-form", "routes", "prices", "simulator"),
)
_SCRIPTS = (
    *("common", "server", "words", "charts", "forms", "period"),
    *(f"pages/{name}" for name in _PAGES),
    "start",
)


class Scenario(Strict):
    pattern: Literal["organic", "spike", "flood", "decay", "event"] = "spike"
    base: str = "$0.001"
    window: float = 60
    bucket: float = 1
    alpha: float = 0.3
    tiers: Annotated[list[tuple[float, float]], Field(max_length=50)] = list(DEFAULT_TIERS)
    elasticity: float = 0
    seed: int = 1
    capacity: str | None = None
    most: Annotated[str, Field(alias="max")] = "100x"


@cache
def _page() -> tuple[str, str]:
    static = files(__package__) / "static"
    script = "\n".join((static / f"{name}.js").read_text("utf-8") for name in _SCRIPTS)
    html = (
        (static / "index.html")
        .read_text("utf-8")
        .replace("/*style*/", (static / "style.css").read_text("utf-8"))
    )
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = f"default-src 'none'; script-src 'sha256-{digest}' blob:; style-src 'unsafe-inline'; connect-src 'self'; "
    return html.replace(
        "/*script*/", script
    ), policy + "img-src data:; base-uri 'none'; frame-ancestors 'none'"


def page(status: int = 200) -> Response:
    """It holds no data, so it can also be the 401 that asks for the token: a browser cannot send one by itself."""
    html, policy = _page()
    return HTMLResponse(
        html, status, {"content-security-policy": policy, "referrer-policy": "no-referrer"}
    )


def _chart_library(call: ApiCall) -> Response:
    spec = find_spec("plotly")
    if spec is None or spec.origin is None:
        raise ApiError(503, "Charts need the dashboard extra; install x402-pricing[dashboard].")
    return FileResponse(
        Path(spec.origin).parent / "package_data" / "plotly.min.js", media_type="text/javascript"
    )


def _live(call: ApiCall) -> dict[str, object]:
    shop, now = call.shop, call.shop.settings.clock()
    shop.routes.discover()
    drive(catch_up_on_all(shop.engines))
    engines = [status | {"name": name} for name, status in shop.engines.status(_SHOWN).items()]
    search = shop.search()
    return {
        "now": now,
        "series": sales(shop, call.query),
        "engines": engines,
        "recent": payment_pages.for_the_page(shop, islice(search.rows(Filter()), _RECENT)),
        "attention": search.count_needing_attention(),
    }


def _about(call: ApiCall) -> dict[str, object]:
    """What the page's banner and forms are made from."""
    shop = call.shop
    shop.routes.discover()
    return {
        "now": shop.settings.clock(),
        "hasCharts": find_spec("plotly") is not None,
        "hasChannels": shop.services.channels is not None,
        "identifies": shop.services.callbacks.identify is not None,
        "networks": sorted(shop.routes.networks()),
        "testNetworks": TEST_NETWORKS,
        "states": STATES,
        "scopes": SCOPES,
        "requestTypes": REQUEST_TYPES,
        "rateFields": PATCH_FIELDS,
    }


def _simulate(call: ApiCall) -> dict[str, object]:
    try:
        return simulate(**dict(checked(Scenario, call.body)))
    except ConfigError as error:
        raise ApiError(400, str(error), ".".join(map(str, error._keys)) or None) from None


def _metrics(call: ApiCall) -> Response:
    try:
        metrics = call.shop.metrics()
    except ConfigError as error:
        raise ApiError(503, str(error)) from None
    return Response(metrics.body, media_type=dict(metrics.headers)["content-type"])


OPERATIONS = (
    Operation("GET", "/metrics", "Prometheus metrics", _metrics, media_type="text/plain"),
)
# The page's own. They change with it, so they are no part of the API or of its OpenAPI document.
PAGE_OPERATIONS = (
    Operation("GET", "/dashboard", "The page", lambda call: page()),
    Operation("GET", "/dashboard/plotly.js", "The chart library", _chart_library),
    Operation("GET", "/dashboard/live", "Sales and demand", _live, query=Period),
    Operation("GET", "/dashboard/about", "Networks, and the choices in forms", _about),
    *payment_pages.OPERATIONS,
    *price_pages.OPERATIONS,
    Operation("POST", "/dashboard/simulate", "Run the simulator", _simulate, body=Scenario),
)
