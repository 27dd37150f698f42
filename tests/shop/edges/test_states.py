"""The table of a response's life: its shape, and the three rules over any run of an app."""

import asyncio
import sys
import zlib
from contextlib import suppress
from decimal import Decimal
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from x402.schemas import SettleResponse

from x402_pricing import Pricing, metered
from x402_pricing.integrations import starlette, wsgi
from x402_pricing.shop.edges.states import (
    AWAITED,
    ENDINGS,
    GOODS_MAY_LEAVE,
    STREAMS,
    TRANSITIONS,
    Action,
    State,
)
from x402_pricing.testing import Buyer, Sandbox

from ...support.manual import arrows_under
from ...support.shops import SELLER

CHARGES = (Action.CHARGE, Action.CHARGE_FOR_PART)
CEILING, PER_CHUNK = Decimal("0.50"), Decimal("0.01")
ROUTES = {
    "GET /fixed": CEILING,
    "GET /upfront": {"price": CEILING, "settle": "before"},
    "GET /metered": metered(CEILING),
}


def test_no_way_through_the_table_charges_twice_or_lets_goods_leave_unpaid():
    reached, waiting = set(), [(State.ADMITTED, 0), (State.OWED, 1)]
    while waiting:
        state, charges = here = waiting.pop()
        assert charges <= 1
        assert charges or state in STREAMS or state not in GOODS_MAY_LEAVE
        if here not in reached:
            reached.add(here)
            steps = (step for (origin, _), step in TRANSITIONS.items() if origin is state)
            waiting += [(step.to, charges + (step.action in CHARGES)) for step in steps]
    assert {state for state, _ in reached} == set(State) - {State.FREE}


@pytest.mark.parametrize("state", [*AWAITED, *STREAMS])
def test_every_ending_closes_a_sale_and_a_stream_that_has_left_is_charged(state):
    allowed = CHARGES if state is State.STREAMING else (*CHARGES, Action.RELEASE)
    for ending in ENDINGS:
        to, action = TRANSITIONS[state, ending]
        assert (to, action in allowed) == (State.OVER, True)


def test_the_manuals_diagram_shows_changes_that_exist():
    rows = {(state.name.lower(), step.to.name.lower()) for (state, _), step in TRANSITIONS.items()}
    assert set() < arrows_under("The life of a response") <= rows


class Facilitator:
    refuses, while_settling, settlements = False, None, 0

    def __init__(self):
        self.sandbox = Sandbox()
        self.get_supported, self.verify = self.sandbox.get_supported, self.sandbox.verify

    async def settle(self, payload, requirements):
        self.settlements += 1
        if self.while_settling:
            self.while_settling()
            await asyncio.sleep(0.002)
        if self.refuses:
            failure = {"error_reason": "insufficient_funds", "transaction": ""}
            return SettleResponse(success=False, network=requirements.network, **failure)
        return self.sandbox.settle(payload, requirements)


@pytest.fixture(scope="module")
def shop():
    facilitator = Facilitator()
    pricing = Pricing(routes=ROUTES, pay_to=SELLER, facilitator=facilitator, store="memory://")
    yield SimpleNamespace(facilitator=facilitator, pricing=pricing)
    pricing.close()


RUNS = st.builds(
    SimpleNamespace,
    path=st.sampled_from(["/fixed", "/upfront", "/metered"]),
    status=st.sampled_from([200, 200, 200, 200, 304, 404, 503]),
    headers=st.lists(
        st.sampled_from(
            [
                ("content-type", "text/event-stream"),
                ("content-length", "99"),
                ("content-encoding", "gzip"),
            ]
        ),
        unique=True,
    ),
    steps=st.lists(st.sampled_from(["goods", "goods", "empty", "hint", "unknown"]), max_size=4),
    ending=st.sampled_from(["finish", "finish", "raise", "return", "finish and raise", "error"]),
    fails_before_starting=st.sampled_from([False] * 7 + [True]),
    # What comes from outside, and after how many messages have reached the server.
    upset=st.sampled_from([None, None, "hang-up", "refusal", "cancel", "cancel the settlement"]),
    upset_after=st.integers(0, 3),
    is_refused=st.sampled_from([False, False, False, True]),
)


class Record:
    """What the app did and the buyer got."""

    def __init__(self, run):
        self.run, self.status, self.received, self.count = run, None, b"", 0
        self.is_upset = self.has_failed = False
        self.reported = Decimal(0)
        self.is_compressed = ("content-encoding", "gzip") in run.headers
        self._compressor = zlib.compressobj(wbits=31)

    def chunk(self, step, payment):
        data = b"GOODS" * (step == "goods")
        if data and payment.state == "pending":
            payment.charge(PER_CHUNK)
            self.reported += PER_CHUNK
        if self.is_compressed:
            return self._compressor.compress(data) + self._compressor.flush(zlib.Z_SYNC_FLUSH)
        return data

    def reach_the_server(self):
        if self.run.upset in ("hang-up", "refusal") and self.count >= self.run.upset_after:
            self.is_upset = True
            raise BrokenPipeError if self.run.upset == "hang-up" else TypeError
        self.count += 1

    def fail(self):
        self.has_failed = True
        raise RuntimeError("the app failed")

    @property
    def has_goods(self):
        received = self.received
        with suppress(zlib.error):
            received = (
                zlib.decompressobj(31).decompress(received) if self.is_compressed else received
            )
        return b"GOODS" in received and self.status < 400


def play_asgi(shop, run, headers):
    record = Record(run)

    async def app(scope, receive, send):
        if run.fails_before_starting:
            record.fail()
        pairs = [(name.encode(), value.encode()) for name, value in run.headers]
        await send({"type": "http.response.start", "status": run.status, "headers": pairs})
        for position, step in enumerate(run.steps):
            if run.upset == "cancel" and position == run.upset_after:
                record.is_upset = True
                raise asyncio.CancelledError
            if step in ("hint", "unknown"):
                await send({"type": "http.response.early_hint" if step == "hint" else "http.new"})
            else:
                chunk = record.chunk(step, scope["x402_pricing.payment"])
                await send({"type": "http.response.body", "body": chunk, "more_body": True})
        if run.ending.startswith("finish"):
            await send({"type": "http.response.body"})
        record.has_failed = run.ending != "finish"
        if run.ending.endswith("raise"):
            record.fail()
        if run.ending == "error":
            await send({"type": "http.response.start", "status": 500})

    async def send(message):
        if headers:
            record.reach_the_server()
        if message["type"] == "http.response.start" and record.status is None:
            record.status = message["status"]
            record.headers = {k.decode(): v.decode() for k, v in message.get("headers", ())}
        record.received += message.get("body", b"")

    async def serve():
        scope = {"type": "http", "method": "GET", "path": run.path}
        scope["headers"] = [(name.encode(), value.encode()) for name, value in headers.items()]
        middleware = starlette.PricingMiddleware(app, shop.pricing)
        request = asyncio.create_task(middleware(scope, None, send))

        def cancel():
            record.is_upset = True
            request.cancel()

        shop.facilitator.while_settling = cancel if run.upset == "cancel the settlement" else None
        await asyncio.gather(request, return_exceptions=True)
        while others := [task for task in asyncio.all_tasks() if "drive_async" in repr(task)]:
            await asyncio.wait(others)

    asyncio.run(serve())
    return record


def play_wsgi(shop, run, headers):
    record = Record(run)
    shop.facilitator.while_settling = None

    def app(environ, start_response):
        if run.fails_before_starting:
            record.fail()
        write = start_response(f"{run.status} Status", list(run.headers))
        for step in run.steps:
            chunk = record.chunk(step.replace("hint", "goods"), environ["x402_pricing.payment"])
            if step == "hint":
                write(chunk)
            else:
                yield chunk
        try:
            if run.ending in ("raise", "error"):
                record.fail()
        except RuntimeError:
            if run.ending == "raise":
                raise
            start_response("500 Error", [], sys.exc_info())

    def start_response(status, pairs):
        if headers and run.upset == "refusal":
            record.reach_the_server()
        record.status, record.headers = int(status[:3]), dict(pairs)

    environ = {"REQUEST_METHOD": "GET", "PATH_INFO": run.path, "HTTP_HOST": "shop"}
    if headers:
        environ["HTTP_PAYMENT_SIGNATURE"] = headers["PAYMENT-SIGNATURE"]
    with suppress(RuntimeError, OSError, TypeError):
        body = wsgi.PricingMiddleware(app, shop.pricing)(environ, start_response)
        try:
            for chunk in filter(None, body):
                if headers:
                    record.reach_the_server()
                record.received += chunk
        finally:
            getattr(body, "close", tuple)()
    return record


@pytest.mark.parametrize("play", [play_asgi, play_wsgi])
@settings(max_examples=300, suppress_health_check=list(HealthCheck))
@given(run=RUNS)
def test_any_run_keeps_the_three_rules(shop, play, run):
    facilitator, buyer = shop.facilitator, Buyer(shop.facilitator.sandbox, "$1")
    facilitator.refuses, facilitator.settlements = run.is_refused, 0
    record = play(shop, run, buyer.sign(play(shop, run, {})))
    spent = 1 - facilitator.sandbox.balance(buyer.address)
    [entry] = [row for row in shop.pricing.payments() if row["payer"] == buyer.address]
    is_a_metered_stream = run.path == "/metered" and "payment-response" not in getattr(
        record, "headers", {}
    )

    # Never more than was quoted or used, and never twice.
    assert spent <= CEILING
    assert facilitator.settlements <= 1
    if run.path == "/metered" and record.reported:
        assert spent <= record.reported
    # Nothing is given away. Only a metered stream can be, to an empty wallet, and that is flagged.
    if record.has_goods and not spent:
        assert is_a_metered_stream and run.is_refused and entry["attention"]
    # It is on record, and finished.
    assert entry["state"] in ("settled", "released", "refused")
    assert Decimal(entry["charged"]) == spent
    # Whoever pays for an app's error is owed a refund, unless they pay for the part that they got.
    is_upset_from_outside = record.is_upset and run.upset != "refusal"
    went_wrong = record.has_failed or record.is_upset or run.status >= 400
    if spent and went_wrong and not is_upset_from_outside and not is_a_metered_stream:
        assert entry["attention"]
    if not went_wrong and not run.is_refused:
        assert (bool(spent), entry["attention"]) == (True, None)
    if run.path != "/upfront" and (run.status >= 400 or run.fails_before_starting):
        assert not spent
