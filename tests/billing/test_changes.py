"""Passes and fees that were sold, after the seller changes something."""

from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from x402_pricing import access_pass, match, per_unit, schedule, surge, when, window
from x402_pricing.checkout.outcomes import Credentials, Visit
from x402_pricing.documents.unquoted import Unquoted
from x402_pricing.flow import drive
from x402_pricing.prices.kinds.fits import Fit
from x402_pricing.prices.passes_on_sale import list_passes
from x402_pricing.shop.operations.preview import sample_request
from x402_pricing.shop.operations.warnings import route_warnings

from ..support.facilitator import TRANSACTION, refusal
from ..support.operators import PRICES, admin_of, created, fee

TIERS = ("basic", "pro", "gold")
SECRET = "a secret that is set at last"


def day(price, **name):
    return access_pass(price, "1d", **name)


def rule(tier, price):
    return when({"query.tier": tier}, price)


def token_of(response):
    return {"payment-pass": response.headers["payment-pass"]}


@pytest.fixture
def deploy(sell_on, store, clock):
    """Each call is a restart with another price. The buyer's wallet stays the same."""
    shops = []

    def start(price, **settings):
        routes = price if isinstance(price, dict) and "GET /x" in price else {"GET /x": price}
        shop = sell_on("asgi", routes, store=store, clock=clock, **settings)
        if shops:
            shops[-1].pricing.close()
            shop.buyer = shops[-1].buyer
        shops.append(shop)
        return shop

    return start


def opened_by(shop, headers):
    return [tier for tier in TIERS if shop.get(f"/x?tier={tier}", headers=headers).is_success]


BY_RULES = match(rule("basic", day("$0.10")), rule("pro", day("$0.90")))
WITH_FALLBACK = match(rule("pro", day("$0.90")), fallback=day("$0.10"))
GOLD = rule("gold", day("$50"))
# The price when they were sold, the price now, and what the $0.10 and the $0.90 pass then open.
CHANGES = {
    "a dear rule above": (BY_RULES, match(GOLD, *BY_RULES.rules), "basic", "pro"),
    "a dear rule above a fallback": (
        WITH_FALLBACK,
        match(GOLD, rule("pro", day("$0.90")), fallback=day("$0.10")),
        "basic",
        "pro",
    ),
    "a dear request above a fallback": (
        WITH_FALLBACK,
        match(rule("gold", "$50"), rule("pro", day("$0.90")), fallback=day("$0.10")),
        "basic",
        "pro",
    ),
    "reordered and repriced": (
        BY_RULES,
        match(rule("pro", access_pass("$9", "1h")), GOLD, rule("basic", surge(day("$5")))),
        "basic",
        "pro",
    ),
    "a rule widened": (
        WITH_FALLBACK,
        match(rule(["pro", "gold"], day("$0.90")), fallback=day("$0.10")),
        "basic",
        "pro",
    ),
    "the dear rule removed": (WITH_FALLBACK, day("$0.10"), "basic pro gold", "pro"),
    "given names": (
        BY_RULES,
        match(rule("basic", day("$1", name="a")), rule("pro", day("$2", name="b"))),
        "basic",
        "pro",
    ),
    "sold by the request": (WITH_FALLBACK, "$0.01", "basic gold", "pro"),
    "sold by a function": (BY_RULES, lambda request: "$0.01", "basic", "pro"),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_pass_opens_what_it_was_sold_for_and_no_more(deploy, clock, change):
    before, after, cheap_opens, dear_opens = CHANGES[change]
    shop = deploy(before)
    cheap, dear = (token_of(shop.buy(f"/x?tier={tier}")) for tier in ("basic", "pro"))
    shop = deploy(after)
    clock.now += 86_399
    assert (opened_by(shop, cheap), opened_by(shop, dear)) == (
        cheap_opens.split(),
        dear_opens.split(),
    )
    assert [shop.buy(f"/x?tier={tier}").status_code for tier in ("basic", "pro")] == [200, 200]
    assert shop.spent == 1
    clock.now += 1
    assert opened_by(shop, cheap) == opened_by(shop, dear) == []


def test_a_wallet_pays_for_the_new_tier(deploy):
    deploy(WITH_FALLBACK).buy("/x?tier=basic")
    shop = deploy(match(rule("gold", day("$0.50")), *WITH_FALLBACK.rules, fallback=day("$0.10")))
    assert (shop.buy("/x?tier=gold").status_code, shop.spent) == (200, Decimal("0.6"))


def test_a_window_inserted_above_takes_no_pass_over(deploy, clock):
    by_day = window(day("$0.90"), start_hour=9, end_hour=17)
    token = token_of(deploy(schedule(by_day, fallback=day("$0.10"))).buy())
    shop = deploy(
        schedule(window(day("$50"), start_hour=18, end_hour=19), by_day, fallback=day("$0.10"))
    )
    statuses = []
    for hour in (17, 18, 20):
        clock.set(f"2027-01-31T{hour}:00")
        statuses.append(shop.get("/x", headers=token).status_code)
    assert statuses == [200, 402, 402]


def test_a_named_pass_keeps_the_routes_that_shared_it(deploy):
    club = day("$0.25", name="club")
    token = token_of(deploy({"GET /x": club, "GET /y": club, "GET /z": "$1"}).buy())
    shop = deploy({"GET /x": day("$1", name="renamed"), "GET /y": "$1", "GET /z": "$1"})
    assert [shop.get(f"/{path}", headers=token).status_code for path in "xyz"] == [200, 200, 402]


def test_a_pass_in_the_default_price_outlasts_a_new_price(deploy):
    price = match(rule("gold", "$1"))
    token = token_of(deploy(price, defaults={"price": day("$0.10")}).buy())
    assert opened_by(deploy(price, defaults={"price": day("$0.20")}), token) == ["basic", "pro"]


def test_a_quote_from_before_the_change_buys_what_it_was_for(deploy):
    paid = deploy(BY_RULES).sign("/x?tier=pro")
    shop = deploy(match(GOLD, *BY_RULES.rules))
    assert opened_by(shop, token_of(shop.get("/x?tier=pro", headers=paid))) == ["pro"]


def test_a_purchase_in_doubt_is_not_made_again_under_new_rules(deploy, facilitator):
    facilitator.faults["settle"] += [refusal("settlement_pending", TRANSACTION)] * 2
    assert deploy(BY_RULES).buy("/x?tier=pro").status_code == 504
    assert deploy(match(GOLD, *BY_RULES.rules)).buy("/x?tier=pro").status_code == 409


def test_tokens_and_quotes_go_on_working_when_a_secret_is_first_set(deploy):
    before = deploy({"GET /x": day("$0.10"), "GET /y": surge("$0.01")})
    token, quoted = token_of(before.buy()), before.sign("/y")
    never_sold = before.pricing._shop.services.seals.passes.close(
        ["club", "wallet:0x1", None, None]
    )
    routes = {"GET /x": day("$0.10"), "GET /y": surge("$0.02"), "GET /z": day("$1", name="club")}
    shop = deploy(routes, secret=SECRET)
    attempts = ("/x", token), ("/y", quoted), ("/z", {"payment-pass": never_sold})
    assert [shop.get(path, headers=sent).status_code for path, sent in attempts] == [200, 200, 402]


@pytest.fixture
def plan(deploy):
    shop = deploy({"fee": "fee_pro"})
    shop.admin, shop.key = admin_of(shop.pricing), shop.new_key().headers
    shop.owed = lambda: Decimal(shop.get("/pricing/tab", headers=shop.key).json()["balance"])
    return shop


@pytest.mark.parametrize("terms", [("in_advance", "in_arrears"), ("in_arrears", "in_advance")])
def test_a_fee_is_paid_once_when_its_term_is_patched(plan, clock, terms):
    price = created(plan.admin, PRICES, fee(paymentTerm=terms[0]))
    assert plan.buy(headers=plan.key).status_code == 200
    clock.set("2027-02-14")
    plan.admin.patch(f"{PRICES}/{price['id']}", json={"paymentTerm": terms[1]})
    assert (plan.buy(headers=plan.key).status_code, plan.spent + plan.owed()) == (
        200,
        Decimal("0.5"),
    )


@pytest.mark.parametrize("term", ["in_advance", "in_arrears"])
def test_a_fee_is_paid_once_when_its_buyer_starts_sending_a_key(plan, term):
    created(plan.admin, PRICES, fee(paymentTerm=term))
    token = token_of(plan.buy())
    sent = (plan.key | token, plan.key)
    assert [plan.buy(headers=headers).status_code for headers in sent] == [200, 200]
    assert (plan.spent, plan.owed()) == (Decimal("0.5"), 0)


def test_a_key_that_shows_its_wallet_only_by_paying_gets_the_time_back(plan, clock):
    created(plan.admin, PRICES, fee(paymentTerm="in_arrears", billingCadence="P30D"))
    began, days = clock.now, 86_400
    plan.buy()
    for day_number in (10, 40, 59):
        clock.now = began + day_number * days
        assert plan.buy(headers=plan.key).status_code == 200
        plan.buy("/pricing/tab", "POST", headers=plan.key)
    assert (plan.spent, plan.owed()) == (1, 0)
    clock.now = began + 60 * days
    assert (plan.get("/x", headers=plan.key).status_code, plan.owed()) == (200, Decimal("0.5"))


def test_a_one_time_fee_comes_off_the_tab_when_its_wallet_shows(plan):
    created(plan.admin, PRICES, fee(paymentTerm="in_arrears", billingCadence="P0D"))
    plan.buy()
    plan.get("/x", headers=plan.key)
    assert plan.buy("/pricing/tab", "POST", headers=plan.key).status_code == 200
    assert (plan.spent, plan.owed()) == (Decimal("0.5"), 0)


def test_deleting_a_fees_price_ends_no_pass(plan):
    price = created(plan.admin, PRICES, fee())
    token = token_of(plan.buy(headers=plan.key))
    plan.admin.delete(f"{PRICES}/{price['id']}")
    statuses = [plan.get("/x", headers=sent).status_code for sent in (token, plan.key, {})]
    assert statuses == [200, 200, 503]


@pytest.mark.parametrize(
    ("price", "warns"),
    [
        (match(rule("pro", "$0.90"), fallback="$0.10"), True),
        (surge(per_unit("$0.01", "query.n"), per_client=1), True),
        (lambda request: "$1", True),
        (match(rule("pro", "$0.10"), fallback="$0.10"), False),
        (schedule(window("$1", end_hour=5), fallback="$2"), False),
    ],
)
def test_check_warns_of_a_pass_that_the_cheapest_request_can_buy(pricing, price, warns):
    warnings = route_warnings(pricing({"routes": {"GET /x": day(price)}})._shop.routes)
    assert ["cheapest request" in text for text in warnings] == [True] * warns


NUMBERS = st.sampled_from([1, 2.5, Decimal("10.0")])
SIMPLE = NUMBERS | st.sampled_from(["a", "1", "*", "a*", True, Unquoted("no"), Unquoted("01")])
EXPECTED = SIMPLE | st.lists(SIMPLE, min_size=1, max_size=3) | st.builds(dict, gte=NUMBERS)
SENT = st.sampled_from(['"a"', '"ab"', '"NO"', "false", "true", "1", '"1"', "2.5", "10", "null"])


def test_a_stored_place_holds_for_exactly_the_requests_that_reach_it(pricing):
    route = pricing({"routes": {"POST /x": "$1"}})._shop.routes.sellers[0]

    @given(
        st.lists(st.dictionaries(st.sampled_from(["body.a", "body.b"]), EXPECTED), max_size=4),
        SENT,
        SENT,
    )
    def check(wheres, a, b):
        rules = [when(where, day("$1", name=str(number))) for number, where in enumerate(wheres)]
        price = match(*rules, fallback=day("$1", name="else"))
        request = sample_request("POST", "/x", [], f'{{"a": {a}, "b": {b}}}'.encode())
        context = Visit(route, route.bound, request, Credentials()).context
        listings = list_passes(price, route.name, price)
        holding = [each.name for each in listings if drive(each.places[0].holds(context))]
        fits = [drive(rule.fit(context.reader))[0] for rule in rules]
        if next((fit for fit in fits if fit is not Fit.NO), None) is Fit.PERHAPS:
            assert holding == []  # a doubtful spelling is in no place
        else:
            assert holding == [drive(price.resolve(context)).access.name]

    check()


def by_function(request):
    tier = request.headers.get("x-tier") or request.query["tier"]
    return TODAY["wrap"](day(TODAY[tier])) if TODAY[tier] else "$0.01"


TODAY = {}


@pytest.mark.parametrize("later", ["$0.20", "$0.05", None])
def test_a_functions_pass_opens_the_very_request_that_bought_it(deploy, later):
    TODAY.update(basic="$0.10", pro="$0.90", gold="$50", wrap=lambda price: price)
    shop = deploy(by_function)
    key = shop.new_key().headers
    token = token_of(shop.buy("/x?tier=basic", headers=key))
    TODAY["basic"] = later
    assert opened_by(shop, token) == opened_by(shop, key) == ["basic"]
    assert (shop.buy("/x?tier=basic").status_code, shop.spent) == (200, Decimal("0.1"))
    assert opened_by(shop, token | {"x-tier": "gold"}) == []


def test_but_not_in_other_hours_than_it_was_sold_for(deploy, clock):
    at_noon = lambda price: schedule(window(price, start_hour=12, end_hour=13), fallback="$1")  # noqa: E731
    TODAY.update(basic="$0.10", wrap=at_noon)
    shop = deploy(by_function)
    token, statuses = token_of(shop.buy("/x?tier=basic")), []
    TODAY["basic"] = "$0.20"
    for _ in range(2):
        clock.now += 3600
        statuses.append(shop.get("/x?tier=basic", headers=token).status_code)
    assert statuses == [200, 402]


@pytest.mark.parametrize(
    ("where", "sent"),
    [
        ({"body.size": "large"}, {"json": {"size": "large"}}),
        ({"headers.x-size": "*"}, {"headers": {"x-size": "large"}}),
    ],
)
def test_nor_where_a_new_rule_reads_what_the_purchase_did_not_show(deploy, where, sent):
    deploy(day("$0.10")).buy()
    shop = deploy(match(when(where, "$5"), fallback=day("$0.10")))
    assert (shop.buy(**sent).status_code, shop.spent) == (200, Decimal("5.1"))


@pytest.mark.parametrize(
    ("same", "other"),
    [
        ({"headers": {"x-plan": "basic"}}, {"headers": {"x-plan": "pro"}}),
        ({"json": {"plan": "basic"}}, {"json": {"plan": "pro"}}),
    ],
)
def test_it_does_where_a_function_comes_to_read_more_of_the_same_request(deploy, same, other):
    def price(request):
        if not is_busy:
            return day("$0.10")
        plan = request.headers.get("x-plan") or request.body["plan"]
        return day({"basic": "$0.20", "pro": "$5"}[plan])

    is_busy, shop = False, deploy(price)
    shop.buy(**same)
    is_busy = True
    assert (shop.buy(**same).status_code, shop.spent) == (200, Decimal("0.1"))
    assert (shop.buy(**other).status_code, shop.spent) == (200, Decimal("5.1"))
    assert "basic" not in str(list(shop.pricing._shop.store.values("pass:")))
