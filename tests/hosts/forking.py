"""Scenarios with a fork, each for a process of its own. Run with a scenario's name, and "hooks" or "none"."""

import ctypes
import os
import signal
import sys
import threading
import time
import traceback
import warnings

import httpx

from x402_pricing import Pricing, tab
from x402_pricing.integrations.wsgi import PricingMiddleware
from x402_pricing.testing import Buyer

warnings.filterwarnings("ignore", "This process .* is multi-threaded")


def site(environ, start_response):
    start_response("200 OK", [])
    return [b"goods"]


pricing = Pricing(routes={"GET /x": "$0.01", "GET /tab": tab("$0.01", "P1M", "$1")})
transport = httpx.WSGITransport(PricingMiddleware(site, pricing))
http, shop = httpx.Client(transport=transport, base_url="http://localhost"), pricing._shop


def buy():
    return Buyer().request(http, "GET", "/x").status_code


def in_a_child(work):
    """Gives the function that lets it begin, and waits for it."""
    may_begin, begin = os.pipe()
    pid = os.fork() if sys.argv[2] == "hooks" else ctypes.PyDLL(None).fork()
    if pid == 0:
        try:
            os.read(may_begin, 1)
            signal.alarm(60)
            work()
            pricing.close()
        except BaseException:
            traceback.print_exc()
            os._exit(1)
        os._exit(0)

    def run():
        os.write(begin, b"!")
        assert os.waitpid(pid, 0)[1] == 0

    return run


def both_sell():
    record, key = shop.records.create_key("acme", "test")
    assert [buy(), http.get("/tab", headers={"x-api-key": key}).status_code] == [200, 200]

    def child():
        assert [http.get("/tab", headers={"x-api-key": key}).status_code, buy()] == [402, 200]

    rounds = shop.upkeep._worker.get().rounds
    # With both locks held, as by a round, and a sale's counts unwritten.
    with rounds._reading, rounds._working, shop.records._lock.get():
        shop.services.count_payment("GET /x", "refused", 0)
        run = in_a_child(child)
    shop.records.revoke_key(record["id"], "test")
    time.sleep(1)
    run()
    assert buy() == 200
    pricing.close()


def the_parent_closes_while_the_child_writes():
    def child():
        assert buy() == 200
        os.kill(os.getppid(), signal.SIGUSR1)
        time.sleep(1)
        assert buy() == 200
        os._exit(0)  # leaving its last writes in the log

    signal.signal(signal.SIGUSR1, lambda *_: pricing.close())
    assert buy() == 200
    shop.upkeep.stop()
    in_a_child(child)()


def another_worker_dies_before_the_child_begins():
    def die():
        assert buy() == 200
        os._exit(0)

    assert buy() == 200
    shop.upkeep.stop()
    run = in_a_child(lambda: list(pricing.payments()))
    pricing.close()
    in_a_child(die)()
    run()


def sqlite_is_in_use():
    holding, may_end = threading.Event(), threading.Event()

    def hold(txn):
        txn.set("held", True)
        holding.set()
        may_end.wait()

    def child():
        assert buy() == 503

    writer = threading.Thread(target=shop.store.transact, args=[hold])
    writer.start()
    holding.wait()
    run = in_a_child(child)
    may_end.set()
    writer.join()
    run()
    assert buy() == 200


if __name__ == "__main__":
    globals()[sys.argv[1]]()
