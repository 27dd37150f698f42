import io
from decimal import Decimal
from functools import wraps

import pytest
from flask import Blueprint, Flask, abort, request, send_file, session, stream_with_context
from flask.views import MethodView, View

from x402_pricing import match, metered, when
from x402_pricing.integrations.flask import current_payment, paywall
from x402_pricing.integrations.wsgi import PricingMiddleware
from x402_pricing.testing import Buyer, Sandbox

from ...support.shops import SELLER, amount

BY_MODEL = match(when({"body.model": "dear"}, "$0.50"), fallback="$0.01")


def create_app(**config):
    app = Flask(__name__)
    app.sandbox = Sandbox()
    app.config.update(
        SECRET_KEY="tests",
        X402_PAY_TO=SELLER,
        X402_FACILITATOR=app.sandbox,
        X402_STORE="memory://",
        **config,
    )
    app.buyer = Buyer(app.sandbox)
    app.buy = lambda url, method="GET", **options: app.buyer.request(
        app.test_client(), method, url, **options
    )
    return app


def received(app):
    return app.sandbox.balance(SELLER)


def logged(view):
    return wraps(view)(lambda *args, **kwargs: view(*args, **kwargs))


def test_every_kind_of_view_in_apps_from_a_factory():
    views = Blueprint("views", __name__)

    @views.get("/plain/<int:number>")
    @logged
    @paywall(price=match(when({"params.number": 7}, "$0.01")))
    def plain(number):
        return f"{current_payment.amount:.2f}"

    @views.get("/async")
    @paywall("$0.02")
    async def later():
        return f"{current_payment.amount:.2f}"

    class Method(MethodView):
        @paywall("$0.03")
        async def get(self):
            return f"{current_payment.amount:.2f}"

        def post(self):
            return "free"

    class Listed(View):
        decorators = [paywall("$0.04")]

        def dispatch_request(self):
            return f"{current_payment.amount:.2f}"

    @paywall("$0.05")
    class Whole(MethodView):
        def get(self):
            return f"{current_payment.amount:.2f}"

    for view in (Method, Listed, Whole):
        views.add_url_rule(f"/{view.__name__}", view_func=view.as_view(view.__name__))
    paths = ["/v/plain/7", "/v/async", "/v/Method", "/v/Listed", "/v/Whole"]
    for app in (create_app(), create_app()):
        app.register_blueprint(views, url_prefix="/v")
        assert [app.buy(path).text for path in paths] == ["0.01", "0.02", "0.03", "0.04", "0.05"]
        assert (app.test_client().post("/v/Method").text, received(app)) == (
            "free",
            Decimal("0.15"),
        )
    app.wsgi_app = PricingMiddleware(app.wsgi_app)
    listed = app.test_client().get("/.well-known/x402").json["resources"]
    assert sorted(listed) == sorted(
        f"http://localhost{path}".replace("7", "{number}") for path in paths
    )


def test_the_decorator_above_the_route_serves_nothing(caplog):
    app = create_app()

    @paywall("$0.01")
    @app.get("/x")
    def wrong_way_round():
        return "goods"

    assert app.test_client().get("/x").status_code == 500
    assert "put @paywall below" in caplog.text


def test_one_function_may_be_both_free_and_priced():
    app = create_app()

    def view():
        return "goods"

    app.add_url_rule("/free", "free", view)
    app.add_url_rule("/paid", "paid", paywall("$0.01")(view))
    assert [app.test_client().get(path).status_code for path in ("/free", "/paid")] == [200, 402]
    unpriced = create_app()
    unpriced.add_url_rule("/free", "free", view)
    assert unpriced.test_client().get("/free").status_code == 200


def test_a_request_is_charged_once_however_many_cover_it():
    app = create_app(X402_CONFIG={"routes": {"GET /both": "$0.07"}})
    view = paywall("$0.02")(paywall("$0.01")(lambda: f"{current_payment.amount:.2f}"))
    for path in ("/both", "/stacked"):
        app.add_url_rule(path, path, view)
    app.wsgi_app = PricingMiddleware(
        PricingMiddleware(app.wsgi_app),
        app.config["X402_CONFIG"],
        pay_to=SELLER,
        facilitator=app.sandbox,
    )
    assert ([app.buy(path).text for path in ("/both", "/stacked")], received(app)) == (
        ["0.07", "0.02"],
        Decimal("0.09"),
    )


@pytest.mark.parametrize("peek", [lambda: request.form, lambda: request.get_data(), lambda: None])
def test_the_price_sees_a_body_that_the_app_has_already_read(peek):
    app = create_app()
    app.before_request(lambda: peek() and None)
    app.add_url_rule("/x", "x", paywall(BY_MODEL)(lambda: request.form["model"]), methods=["POST"])
    assert (app.buy("/x", "POST", data={"model": "dear"}).text, received(app)) == (
        "dear",
        Decimal("0.5"),
    )


@pytest.mark.parametrize("testing", [False, True])
def test_a_failure_after_the_view_is_not_charged(testing):
    app = create_app(TESTING=testing)
    app.add_url_rule("/x", "x", paywall("$0.01")(lambda: "goods"))
    app.after_request(
        lambda response: (
            abort(500) if response.status_code == 200 and "fail" in request.headers else response
        )
    )
    client = app.test_client()
    paid = app.buyer.sign(client.get("/x"))
    try:
        status = client.get("/x", headers=paid | {"fail": "1"}).status_code
    except Exception as propagated:
        status = propagated.code
    assert (status, received(app)) == (500, 0)
    assert client.get("/x", headers=paid).status_code == 200


def test_a_refused_settlement_keeps_the_session_cookie_back():
    app = create_app()

    @app.get("/x")
    @paywall("$0.01")
    def view():
        session["access"] = True
        app.sandbox._add(app.buyer.address, Decimal(-100))
        return "goods"

    response = app.buy("/x")
    assert (response.status_code, response.headers.get("set-cookie"), response.json["error"]) == (
        402,
        None,
        "invalid_exact_evm_insufficient_balance",
    )


def test_files_and_streams_with_context():
    app = create_app()
    app.add_url_rule(
        "/file",
        "file",
        paywall("$0.01")(lambda: send_file(io.BytesIO(b"file"), "text/plain", max_age=60)),
    )

    @app.get("/stream")
    @paywall(metered("$1"))
    def stream():
        def words():
            for word in request.args["words"].split():
                current_payment.charge("$0.10")
                yield word

        return stream_with_context(words())

    file = app.buy("/file")
    assert (file.text, file.headers["cache-control"]) == ("file", "private, max-age=60")
    assert (app.buy("/stream?words=a+b").text, received(app)) == ("ab", Decimal("0.21"))


def test_script_name_and_method_case(pricing):
    def bare(environ, start_response):
        write = start_response("200 OK", [])
        write(b"written, ")
        yield b"then yielded"

    app = create_app()
    app.wsgi_app = PricingMiddleware(
        bare,
        pricing({"routes": {"GET /x": "$0.01", "GET /api/y": "$0.02"}}, facilitator=app.sandbox),
    )
    mounted = {"environ_overrides": {"SCRIPT_NAME": "/api", "REQUEST_METHOD": "get"}}
    assert [amount(app.test_client().get(path, **mounted)) for path in ("/x", "/y")] == [
        10_000,
        20_000,
    ]
    assert app.buy("/x", **mounted).text == "written, then yielded"


def test_a_price_that_is_made_in_a_view_is_that_requests_own():
    app = create_app()

    @app.get("/items/<int:cents>")
    def item(cents):
        description = request.args.get("about")
        return paywall(Decimal(cents) / 100, description=description)(lambda: "the goods")()

    client = app.test_client()
    for cents in range(1, 100):
        about = f"?about={cents}" * (cents % 2)
        assert amount(client.get(f"/items/{cents}{about}")) == cents * 10_000
    assert (app.buy("/items/7").text, received(app)) == ("the goods", Decimal("0.07"))
    assert len(app.extensions["x402_pricing"].main.routes.sellers) <= 16


def test_an_app_that_dispatches_a_request_again_charges_it_once(market):
    class Retrying(Flask):
        def full_dispatch_request(self, *context):
            try:
                return super().full_dispatch_request(*context)
            except ZeroDivisionError:
                return super().full_dispatch_request(*context)

    app, divisors = Retrying(__name__), [1, 0]
    app.config.update(market.app_config)
    app.get("/x")(paywall("$0.01")(lambda: str(1 // divisors.pop())))
    response = market.buyer.request(app.test_client(), "GET", "/x")
    assert (response.text, market.received()) == ("1", "0.01")
