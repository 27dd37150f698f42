import pytest
from hypothesis import given
from hypothesis import strategies as st

from x402_pricing.integrations._shared.asgi import AsgiRequest
from x402_pricing.integrations._shared.wsgi import WsgiRequest
from x402_pricing.web.proxies import Proxies


def request_from(peer, **headers):
    environ = {"REQUEST_METHOD": "GET", "REMOTE_ADDR": peer, "HTTP_HOST": "shop"}
    environ |= {f"HTTP_{name.upper()}": value for name, value in headers.items()}
    return WsgiRequest(environ, "", "/", {})


def caller(chain, peer="10.0.0.1", trusted=("10.0.0.0/8",)):
    return Proxies(trusted).client(request_from(peer, x_forwarded_for=chain))


@given(st.ip_addresses(), st.integers(10_000, 65_535))
def test_a_port_makes_no_new_caller(address, port):
    spellings = [f"{address}:{port}", f"[{address}]:{port}"]
    if address.version == 4:
        spellings += [f"::ffff:{address}", f"::ffff:{address}:{port}"]
    assert {caller(each) for each in spellings} == {caller(str(address))}


@pytest.mark.parametrize("trusted", ["10.0.0.0/8", "*"])
@pytest.mark.parametrize(
    "entry", ["unknown", "_hidden7", "", "203.0.113", "203.0.113.05", "a" * 99]
)
def test_what_cannot_be_read_is_the_proxy(entry, trusted):
    assert caller(f"192.0.2.1, {entry}", trusted=[trusted]) == "10.0.0.1"


def test_nor_is_a_peer_that_a_server_took_from_such_a_header_a_caller_of_its_own():
    assert len({Proxies().client(request_from(peer)) for peer in ("_a", "_b", "unknown")}) == 1


@pytest.mark.parametrize("name", [b"x-forwarded-for", b"X-Forwarded-For"])
def test_each_line_of_a_repeated_header_counts_in_its_order(name):
    lines = [(b"x-forwarded-for", b"192.0.2.9"), (name, b"192.0.2.1"), (name, b"10.0.0.2")]
    scope = {"method": "GET", "client": ("10.0.0.1", 1), "headers": lines}
    assert Proxies(["10.0.0.0/8"]).client(AsgiRequest(scope, None, "", "/", {})) == "192.0.2.1"


@pytest.mark.parametrize("peer", ["", "unix:", "<local>", "localhost", "0.0.0.0"])
def test_unix_trusts_a_peer_with_no_address(peer):
    assert caller("192.0.2.9, 192.0.2.1, unix:", peer, ["unix"]) == "192.0.2.1"
    assert caller("192.0.2.1", peer, ["127.0.0.1"]) != "192.0.2.1"
    assert caller("192.0.2.1", "127.0.0.1", ["unix"]) == "127.0.0.1"


@pytest.mark.parametrize(("peer", "named"), [("", "'unix'"), ("10.0.0.1", "'10.0.0.1'")])
@pytest.mark.parametrize("ask", [Proxies.client, Proxies.origin])
def test_forwarded_headers_from_an_untrusted_peer_are_reported_once(logged, ask, peer, named):
    proxies = Proxies(["192.168.0.0/16"])
    ask(proxies, request_from(peer))
    ask(proxies, request_from("192.0.2.1", x_forwarded_for="192.0.2.1"))  # as uvicorn leaves it
    assert logged() == []
    for _ in range(2):
        ask(proxies, request_from(peer, forwarded="for=192.0.2.1"))
    [warning] = logged()
    assert (named in warning, "trusted_proxies" in warning) == (True, True)


@pytest.mark.parametrize(
    ("header", "client"),
    [
        ('for=192.0.2.9, For="[::ffff:192.0.2.1]:4711";proto=https', "192.0.2.1"),
        ('for=192.0.2.1;host="shop;for=192.0.2.9"', "192.0.2.1"),
        ('for=192.0.2.1;host="shop\\",for=192.0.2.9"', "192.0.2.1"),
        ("for=192.0.2.1;host=shop;for=192.0.2.9", "10.0.0.1"),
        ("for=192.0.2.9, proto=http", "10.0.0.1"),
        ('for=192.0.2.9;by=", for=192.0.2.1', "10.0.0.1"),
    ],
)
def test_only_the_proxys_own_element_of_forwarded_names_the_client(header, client):
    assert Proxies(["10.0.0.1"]).client(request_from("10.0.0.1", forwarded=header)) == client
