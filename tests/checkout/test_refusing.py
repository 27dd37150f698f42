"""A seller's function that turns a request away."""

import logging

import django.core.exceptions
import django.http
import fastapi
import pytest
import rest_framework.exceptions
import werkzeug.exceptions

from x402_pricing import Refuse, per_unit, surge

from ..support.shops import amount

ROWS = {"7": "$0.07"}


def raising(error):
    def price(request):
        raise error

    return price


def by_row(request):
    if request.params["id"] not in ROWS:
        raise Refuse(404, "There is no such report.")
    return ROWS[request.params["id"]]


@pytest.mark.tools_too
def test_refuse_is_the_answer_wherever_a_function_stands(sell, logged):
    refuse = raising(Refuse(451, "Not <here>."))
    routes = {"GET /a": surge(refuse), "GET /b": per_unit("$1", refuse)}
    routes["GET /c"] = {"price": refuse, "fallback": "$1"}
    routes["GET /d"] = {"price": "$1", "pay_to": refuse}
    shop = sell(routes)
    for path in "abcd":
        response = shop.get(f"/{path}")
        assert (response.status_code, response.json()["message"]) == (451, "Not <here>.")
    assert (shop.calls, logged(logging.ERROR)) == ([], [])


def test_a_payment_for_what_is_refused_is_not_charged(sell):
    shop = sell({"GET /x/{id}": by_row})
    response = shop.get("/x/8", headers=shop.sign("/x/7"))
    assert (response.status_code, shop.spent, shop.ledger) == (404, 0, [])


@pytest.mark.parametrize(
    ("integration", "error", "status", "detail", "header"),
    [
        (
            "fastapi",
            fastapi.HTTPException(429, "Slow.", {"Retry-After": "3"}),
            429,
            "Slow.",
            "retry-after",
        ),
        ("asgi", fastapi.HTTPException(410, {"gone": [1]}), 410, {"gone": [1]}, None),
        ("flask", werkzeug.exceptions.Forbidden("Not yours."), 403, "Not yours.", None),
        (
            "flask",
            werkzeug.exceptions.HTTPException(
                response=werkzeug.Response("x", 307, {"Location": "/in"})
            ),
            307,
            "x",
            "location",
        ),
        ("flask", Refuse(499, "Odd."), 499, None, None),
        ("django", django.http.Http404("table secrets"), 404, "Not found.", None),
        ("django", django.core.exceptions.PermissionDenied(), 403, "Permission denied.", None),
        ("django", rest_framework.exceptions.NotFound("No row."), 404, "No row.", None),
    ],
)
def test_a_frameworks_own_exception(sell, error, status, detail, header):
    response = sell({"GET /x": raising(error)}).get("/x")
    assert (response.status_code, response.json().get("detail")) == (status, detail)
    assert header is None or header in response.headers


@pytest.mark.parametrize("status", [200, 402, 600, "404"])
def test_refuse_takes_only_an_error(status):
    with pytest.raises(ValueError, match="from 400 to 599"):
        Refuse(status, "No.")


def test_a_request_that_names_something_is_no_probe(sell, logged):
    routes = {
        "GET /refusing/{id}": by_row,
        "GET /failing/{id}": lambda request: ROWS[request.params["id"]],
        "GET /by-path/{id}": lambda request: ROWS[request.path.rpartition("/")[2]],
        "GET /by-header": lambda request: ROWS[request.headers["x-report"]],
        "POST /unread/{id}": lambda request: ROWS[request.body["report"]],
    }
    shop = sell(routes)
    named = [shop.get(f"/{kind}/8") for kind in ("refusing", "failing", "by-path")]
    named.append(shop.get("/by-header", headers={"x-report": "8"}))
    assert [each.status_code for each in named] == [404, 500, 500, 500]
    assert len(logged(logging.ERROR)) == 3
    probes = [shop.get(path) for path in ("/refusing/{id}", "/failing/:id", "/by-header")]
    assert [amount(each) for each in (*probes, shop.post("/unread/8"))] == [1] * 4
