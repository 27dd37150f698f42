import shutil

import pytest
from playwright.sync_api import sync_playwright

from x402_pricing import access_pass, match, surge, tab, when
from x402_pricing.integrations.admin import AdminApp
from x402_pricing.integrations.cli.loopback import serving

from ....support.operators import TOKEN, admin_of
from .browsing import DESK, MARKUP, PHONE

QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
]


@pytest.fixture(scope="module")
def browser():
    names = ("chromium", "chromium-browser", "google-chrome")
    chromium = next(filter(None, map(shutil.which, names)), None)
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=chromium, args=QUIET) as launched,
    ):
        yield launched


@pytest.fixture
def open_page(browser, stack):
    """Gives a page for a `Pricing`, or for the URL of an admin app. No text of a user's may run in it."""
    pages, errors, strays = [], [], []

    def open_one(served, **options):
        if not isinstance(served, str):
            served = stack.enter_context(serving(AdminApp(served, token=TOKEN)))
        options = {"viewport": DESK, "timezone_id": "UTC"} | options
        permissions = ["clipboard-read", "clipboard-write"]
        context = browser.new_context(base_url=served, permissions=permissions, **options)
        page = stack.enter_context(context).new_page()

        def note(request):
            if not request.url.removeprefix("blob:").startswith(served):
                strays.append(request.url)

        page.on("pageerror", lambda error: errors.append(error))
        page.on("request", note)
        pages.append(page)
        return page

    yield open_one
    assert (errors, strays) == ([], [])
    for page in pages:
        assert (page.title(), page.locator("body img").count()) == ("x402-pricing", 0)


@pytest.fixture
def shop(sell_on):
    routes = {
        "GET /x": surge("$0.01", name=MARKUP),
        "POST /ai": match(when({"body.model": MARKUP}, "$0.50"), fallback="$0.02"),
        "GET /tab": tab("$0.80", "P1M", "$1"),
        "GET /pass": access_pass("$0.25", "2h"),
        "GET /pages": {"price": {"metric": "bm_pages"}},
    }

    def note(call):
        call.payment.note(order=MARKUP)

    def identify(request):
        return None if "authorization" in request.headers else MARKUP

    return sell_on("asgi", routes, note, identify=identify, reconcile=False)


@pytest.fixture
def admin(shop):
    return admin_of(shop.pricing)


@pytest.fixture
def page(open_page, shop):
    return open_page(shop.pricing)


@pytest.fixture
def phone(open_page, shop):
    return open_page(shop.pricing, viewport=PHONE)
