"""Mangum, in a process that is frozen between requests."""

import time
from decimal import Decimal

import pytest

from x402_pricing.ledger.notes import UNSENT

from ..support.hosts import APPS, lambda_function
from ..support.servers import redis_server


@pytest.mark.parametrize("lifespan", ["auto", "off"])
def test_a_thawed_process_knows_of_a_revoked_key_and_of_a_new_one(open_books, new_store, lifespan):
    seller = open_books(new_store("redis"))
    with lambda_function("-m", APPS, lifespan) as http:
        assert http.get("/tab").status_code == 402
        for _ in range(2):
            record, key = seller.records.create_key("acme", "test")
            time.sleep(1)
            assert http.get("/tab", headers={"x-api-key": key}).status_code == 200
            seller.records.revoke_key(record["id"], "test")
            time.sleep(1)
            assert http.get("/tab", headers={"x-api-key": key}).status_code == 402


def test_each_invocation_leaves_nothing_waiting(open_books, new_store):
    seller = open_books(new_store("postgres"))
    with lambda_function("-m", APPS, "auto") as http:
        for _ in range(3):
            assert seller.buyer.request(http, "GET", "/x").status_code == 200
            assert seller.revenue == seller.spent > 0


def test_a_free_route_asks_nothing_of_the_store_or_the_facilitator(open_books, stack):
    redis = stack.enter_context(redis_server())
    seller = open_books(redis.url)
    with lambda_function("-m", APPS, "auto") as http:
        assert http.get("/free").status_code == 200
        redis.client.config_resetstat()
        for _ in range(3):
            time.sleep(1.1)
            assert http.get("/free").status_code == 200
    assert seller.facilitator.calls == {"supported": 1}
    assert [name for name in redis.client.info("commandstats") if "config" not in name] == []


def test_a_stream_that_fails_has_delivered_nothing(seller):
    with lambda_function("-m", APPS, "auto") as http:
        paid = seller.buyer.sign(http.get("/stream")) | {"count": "3"}
        assert http.get("/stream", headers=paid | {"fail": "yes"}).status_code == 500
        assert (seller.states, seller.spent) == (["released"], 0)
        assert http.get("/stream", headers=paid).text.count("data:") == 3
    assert seller.spent == Decimal("0.03")


def test_a_slow_response_leaves_no_note_in_a_frozen_process(seller):
    with lambda_function("-m", APPS, "off") as http:
        assert seller.buyer.request(http, "GET", "/slow", headers={"count": "15"}).is_success
        assert seller.pricing._shop.store.count(UNSENT) == 0
