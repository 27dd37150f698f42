"""Random nestings of every kind of price, each beside a plain model of what it means. It shares no code with them."""

from collections import Counter
from dataclasses import dataclass, field, replace
from decimal import Decimal

import x402_pricing as xp

from .operators import fee, metric

D = Decimal
LIMIT, HOUR, USED = D(1), 3600, D("0.004")
ENGINE = xp.surge("$0.01", name="gpu", tiers=[(0, 2)])  # other routes share it by name alone
# The markup makes it a whole number of units.
TOKENS = {"markup": "100%", "model": "gpt-4o", "billing": "prepaid", "max_output_tokens": 100}
AMOUNTS = [D(text) for text in ("0", "0.002", "0.03", "0.4", "0.9", "1.5")]
TIERS = [
    [(5, D(0)), (None, D("0.1"))],
    [(5, D("0.01")), (12, D("0.05")), (None, D("0.2"))],
    [(3, D("0.2")), (None, D("0.01"))],
]


@dataclass(frozen=True)
class Terms:
    """What a price means for one request, before anything that its buyer holds."""

    amount: Decimal
    units: int = 1
    kind: str | None = None  # of its bands
    bands: tuple = ()
    surge: Decimal | None = None
    moves: bool = False  # its rates may be others next time
    metered_at: Decimal | None = None  # what the handler's charge comes to
    pass_name: object = None
    tab: tuple | None = None  # its name, its limit and the line
    free_tiers: tuple = ()  # each a name, how many, and for how many seconds
    allowance: tuple | None = None  # how many, and whether more may be bought

    def cost(self, units, kind=None):
        rates = [
            next(rate for top, rate in self.bands if top is None or unit <= top)
            for unit in range(1, units + 1)
        ]
        return (
            sum(rates, D(0))
            if (kind or self.kind) == "graduated"
            else units * sum(rates[-1:], D(0))
        )


def by_quantity(kind, bands, units):
    terms = Terms(D(0), units, kind, tuple(bands))
    return replace(terms, amount=terms.cost(units))


def surged(terms, factor):
    bands = tuple((top, rate * factor) for top, rate in terms.bands)
    metered_at = terms.metered_at and terms.metered_at * factor
    return replace(
        terms,
        amount=terms.amount * factor,
        bands=bands,
        metered_at=metered_at,
        surge=factor,
        moves=True,
    )


class Prices:
    """Each method gives a price, and a function from a request to its `Terms`."""

    def __init__(self, chance, tokens_cost):
        self.chance, self.tokens_cost, self.objects = chance, tokens_cost, []
        self.route, self.in_function = None, False

    def any(self, depth):
        leaves = [self.amount, self.metric, self.fee, self.access_pass, self.metered]
        wrappers = [
            self.tab,
            self.tab,
            self.free_tier,
            self.surge,
            self.match,
            self.schedule,
            self.function,
        ]
        if depth and self.chance.random() < 0.85:
            return self.chance.choice(wrappers)(lambda: self.any(depth - 1))
        return self.chance.choice([*leaves, self.tiers])()

    def amount(self, depth=1):
        if depth and self.chance.random() < 0.3:
            wrapper = self.chance.choice([self.surge, self.match, self.schedule, self.function])
            return wrapper(lambda: self.amount(depth - 1))
        kinds = [self.fixed, self.fixed, self.tiers, self.per_unit, self.percentage, self.tokens]
        return self.chance.choice(kinds)()

    def fixed(self):
        amount = self.chance.choice(AMOUNTS)
        return f"${amount}", lambda request: Terms(amount)

    def tokens(self):
        return xp.tokens(**TOKENS), lambda request: Terms(self.tokens_cost)

    def per_unit(self):
        return xp.per_unit("$0.06", "query.n"), lambda request: by_quantity(
            "volume", [(None, D("0.06"))], request.n
        )

    def percentage(self):
        price = xp.percentage("5%", "query.n", min="$0.10", max="$0.50")
        return price, lambda request: Terms(
            min(max(request.n * D("0.05"), D("0.1")), D("0.5")), request.n
        )

    def tiers(self):
        kind, bands = self.chance.choice(["volume", "graduated"]), self.chance.choice(TIERS)
        price = getattr(xp, kind)([(top, f"${rate}") for top, rate in bands], "query.n")
        return price, lambda request: by_quantity(kind, bands, request.n)

    def metered(self):
        price, means = self.amount()
        return xp.metered(price), lambda request: Terms(means(request).amount, metered_at=USED)

    def access_pass(self):
        (price, means), name = self.amount(), self.chance.choice([None, None, "club"])
        sold = xp.access_pass(price, "1h", name=name)
        name = name or (self.route, sold.describe() if self.in_function else sold)
        return sold, lambda request: Terms(means(request).amount, pass_name=name)

    def metric(self):
        name, bands = f"bm_{len(self.objects)}", self.chance.choice(TIERS)
        tiers = [{"upTo": top, "unitPrice": str(rate)} for top, rate in bands]
        in_arrears, allowance = (
            self.chance.random() < 0.6,
            self.chance.choice([None, True, True, False]),
        )
        fields = {"billableMetricId": name, "invoiceDisplayName": name, "model": "volume"}
        fields |= {
            "properties": {"tiers": tiers},
            "paymentTerm": "in_arrears" if in_arrears else "instant",
        }
        if allowance is not None:
            template = {"type": "metered", "issueAfterReset": 8, "isSoftLimit": allowance}
            fields["feature"] = {"featureId": "pages", "entitlementTemplate": template}
        self.objects.append(metric(**fields))
        extra = {"tab": ("P1M", LIMIT, name) if in_arrears else None}
        extra["allowance"] = None if allowance is None else (8, allowance)
        price = {"metric": name, "quantity": "query.n"}
        return price, lambda request: replace(by_quantity("volume", bands, request.n), **extra)

    def fee(self):
        name, in_arrears = f"fee_{len(self.objects)}", self.chance.random() < 0.5
        term = "in_arrears" if in_arrears else "in_advance"
        self.objects.append(fee(feeId=name, paymentTerm=term, billingCadence="PT1H"))
        on_tab = ("PT1H", LIMIT + D("0.5"), name) if in_arrears else None
        return {"fee": name}, lambda request: Terms(D("0.5"), pass_name=name, tab=on_tab)

    def tab(self, inner):
        (price, means), period, route = inner(), self.chance.choice(["P1M", "P2M"]), self.route
        return xp.tab(price, period, "$1"), lambda request: replace(
            means(request), tab=(period, LIMIT, route)
        )

    def free_tier(self, inner):
        (price, means), name = inner(), self.chance.choice([None, "trial"])
        requests, seconds = self.chance.choice([1, 3]), self.chance.choice([HOUR, 24 * HOUR])
        tier = xp.free_tier(price, requests, f"{seconds}s", name=name)
        own = (name or (self.route, requests if self.in_function else tier), requests, seconds)
        return tier, lambda request: replace(
            means(request), free_tiers=(own, *means(request).free_tiers)
        )

    def surge(self, inner):
        (price, means), factor = inner(), self.chance.choice([2, 3])
        settings = {"name": "gpu"} if factor == 2 else {"tiers": [(0, 3)]}
        return xp.surge(price, **settings), lambda request: surged(means(request), factor)

    def match(self, inner):
        (one, one_means), (other, other_means), key = inner(), inner(), self.chance.choice("ab")
        price = xp.match(xp.when({f"query.{key}": 1}, one), fallback=other)
        return price, lambda request: (one_means if getattr(request, key) else other_means)(request)

    def schedule(self, inner):
        (one, one_means), (other, other_means) = inner(), inner()
        price = xp.schedule(xp.window(one, start_hour=12, end_hour=12), fallback=other)
        return price, lambda request: (
            one_means if request.now // HOUR % 24 == 12 else other_means
        )(request)

    def function(self, inner):
        was_in_function, self.in_function = self.in_function, True
        price, means = inner()
        self.in_function = was_in_function
        return (lambda request: price), lambda request: replace(means(request), moves=True)


class Refused(Exception):
    pass


@dataclass
class Expected:
    quoted: Decimal  # what the request costs, at most
    charged: Decimal
    way: str  # "free tier", "nothing", "tab" or "pay"


@dataclass
class Customer:
    """What one buyer holds and has used. All of it ends with `forget`, as after two months."""

    is_known: bool
    passes: dict = field(default_factory=dict)
    free: dict = field(default_factory=dict)
    allowance_used: int = 0
    totals: Counter = field(default_factory=Counter)
    rates: dict = field(default_factory=dict)

    def forget(self):
        self.allowance_used, self.totals, self.rates = 0, Counter(), {}

    def ask(self, terms, now):
        may_cost = terms.amount or (terms.tab and len(terms.bands) > 1)
        for name, requests, seconds in terms.free_tiers if may_cost else ():
            used, ends = self.free.get((name, seconds), (0, 0))
            used, ends = (used, ends) if ends > now else (0, now + seconds)
            if used < requests:
                self.free[name, seconds] = used + 1, ends
                return Expected(D(0), D(0), "free tier")
        if self.passes.get(terms.pass_name, 0) > now:
            # A wallet is known only by its payment, so it is asked for one first.
            return (
                Expected(D(0), D(0), "nothing")
                if self.is_known
                else Expected(terms.amount, D(0), "pay")
            )
        way, amount = self.price(terms)
        if terms.pass_name and amount:
            self.passes[terms.pass_name] = now + HOUR
        charged = amount if terms.metered_at is None else min(amount, terms.metered_at)
        return Expected(max(amount, D(0)), charged, way)

    def price(self, terms):
        has_free_units = len(terms.bands) > 1 and not terms.bands[0][1]
        units, amount = terms.units, terms.amount
        if not self.is_known:
            if terms.tab and has_free_units:
                amount = replace(terms, bands=terms.bands[1:]).cost(units)
            return "pay", amount
        included = 0
        if terms.allowance:
            included = min(units, terms.allowance[0] - self.allowance_used)
            if included < units and not terms.allowance[1]:
                raise Refused
            units, amount = units - included, terms.cost(units - included)
        self.allowance_used += included
        if not units:
            return "nothing", D(0)
        if not terms.tab:
            return "pay", amount
        name, limit, line = terms.tab
        if len(terms.bands) < 2 or (terms.surge and not has_free_units):
            return "tab" if amount <= limit else "pay", amount
        rates = None if terms.surge else (terms.kind, terms.bands)
        total = (name, line, "with free units" if terms.moves and has_free_units else rates)
        if self.rates.get(total, rates) != rates:
            rates = None  # they have moved, so nothing is repriced any more
        kind = terms.kind if rates else "graduated"
        before = self.totals[total]
        amount = terms.cost(before + units, kind) - terms.cost(before, kind)
        if amount > limit and kind == "volume":
            return "pay", terms.cost(before + units) / (before + units) * units
        self.totals[total] += units
        self.rates[total] = rates
        return "tab" if amount <= limit else "pay", amount
