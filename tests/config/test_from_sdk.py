"""What a move from the SDK's middleware leaves behind."""

import pytest
from x402.http import PaymentOption, RouteConfig

from x402_pricing import ConfigError, metered
from x402_pricing.integrations import starlette, wsgi
from x402_pricing.integrations.fastapi import priced

from ..support.commands import tried
from ..support.shops import OTHER_SELLER

OPTION = {"scheme": "exact", "pay_to": OTHER_SELLER, "price": "$0.03", "network": "eip155:8453"}
ROUTE = RouteConfig(PaymentOption(**OPTION), description="Rain", tags=["rain"])


@pytest.mark.parametrize(
    ("route", "scheme"),
    [
        (ROUTE, "exact"),
        (
            RouteConfig([PaymentOption(**OPTION | {"scheme": "upto"}, max_timeout_seconds=60)]),
            "upto",
        ),
        (PaymentOption(**OPTION), "exact"),
        ({"accepts": OPTION, "mimeType": "text/plain"}, "exact"),
        ({"accepts": [PaymentOption(**OPTION)]}, "exact"),
    ],
)
def test_the_message_for_a_route_is_one_that_sells_the_same(pricing, route, scheme):
    with pytest.raises(ConfigError, match="POST /x: this is the SDK's form") as refusal:
        pricing(routes={"POST /x": route})
    advised = eval(str(refusal.value).partition("; write ")[2], {"metered": metered})
    offer = tried(pricing(routes={"POST /x": advised}))
    [accepted] = offer["accepts"]
    assert (offer["price"], offer["scheme"]) == ("$0.03", scheme)
    assert (accepted["network"], accepted["payTo"]) == ("eip155:8453", OTHER_SELLER)


@pytest.mark.parametrize("middleware", [starlette.PricingMiddleware, wsgi.PricingMiddleware])
@pytest.mark.parametrize(
    ("arguments", "keywords", "message"),
    [
        (
            (),
            {"routes": {"GET /x": ROUTE}, "server": object()},
            "server: .*remove it.*facilitator=",
        ),
        (({"GET /x": ROUTE}, object()), {}, "routes=.*remove it.*facilitator="),
        (({"GET /x": ROUTE},), {}, "put it under routes"),
        ((ROUTE,), {}, "the SDK's form"),
        ((), {"routes": ROUTE}, r"write \{.\* /\*.: \{'price'"),
        ((), {"paywall_config": object()}, "app_name"),
    ],
)
def test_the_sdks_arguments(middleware, arguments, keywords, message):
    with pytest.raises(ConfigError, match=message):
        middleware(lambda *_: None, *arguments, **keywords)


def test_the_sdks_keys_in_code():
    with pytest.raises(ConfigError, match="the SDK's form"):
        priced(ROUTE)
    with pytest.raises(ConfigError, match="custom paywall pages"):
        priced("$0.01", custom_paywall_html="<p>")


def test_the_message_loses_no_extra_and_picks_no_price(pricing):
    upfront = PaymentOption(**OPTION, extra={"paymentFlow": "upfront"})
    with pytest.raises(ConfigError, match="'paymentFlow': 'upfront'"):
        pricing(routes={"POST /x": RouteConfig(upfront)})
    with pytest.raises(ConfigError, match=r"'price': \.\.\."):
        pricing(
            routes={"POST /x": RouteConfig([upfront, PaymentOption(**OPTION | {"price": "$1"})])}
        )
