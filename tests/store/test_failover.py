"""A Redis whose name comes to stand for another server."""

import signal
import socket

import pytest

from x402_pricing.store import open_store

from ..support.servers import at_once, eventually, redis_server


@pytest.mark.parametrize("old_primary", ["demoted", "frozen"])
def test_payments_go_on_after_a_failover_by_dns(sell_on, stack, monkeypatch, old_primary):
    old, new = (stack.enter_context(redis_server()) for _ in range(2))
    old.client.config_set("repl-diskless-sync-delay", 0)
    new.client.replicaof("127.0.0.1", old.port)
    primary, look_up = [old], socket.getaddrinfo

    def getaddrinfo(host, port, *rest, **options):
        if host == "primary.invalid":
            host, port = "127.0.0.1", primary[0].port
        return look_up(host, port, *rest, **options)

    monkeypatch.setattr(socket, "getaddrinfo", getaddrinfo)
    shop = sell_on("flask", {"GET /x": "$0.01"}, store="redis://primary.invalid/0")
    old.client.client_pause(1000)  # so that the pool fills
    assert at_once(8, lambda _: shop.buy().status_code) == [200] * 8
    eventually(lambda: new.client.hlen("x402-pricing:documents:payments") == 8)
    eventually(lambda: new.client.hlen("x402-pricing:documents:open_payments") == 0)

    new.client.replicaof("no", "one")
    primary[0] = new
    if old_primary == "demoted":
        old.client.replicaof("127.0.0.1", new.port)
    else:
        old.process.send_signal(signal.SIGSTOP)
        stack.callback(old.process.send_signal, signal.SIGCONT)
    statuses = [shop.buy().status_code for _ in range(6)]
    assert statuses[2:] == [200] * 4
    assert shop.states == ["settled"] * (8 + statuses.count(200))


def test_more_threads_than_redis_pys_default_pool_all_get_through(redis_url, stack):
    opened = open_store(redis_url)
    stack.callback(opened.close)
    opened._client.client_pause(500)  # so that every thread holds a connection at once
    assert at_once(150, lambda _: opened.transact(lambda txn: txn.get("absent"))) == [None] * 150
