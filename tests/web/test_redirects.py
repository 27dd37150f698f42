import pytest

from x402_pricing.web.redirects import detour_of
from x402_pricing.web.request import SampleRequest


class AtTheShop(SampleRequest):
    def host(self):
        return self.header("host") or "shop.test"


def is_free(method, status, location, asked=(), answered=()):
    request = AtTheShop(method, "/a b/x", "q=1%2B2", asked, b"")
    return detour_of(request, status, [("Location", location), *answered]) is not None


@pytest.mark.parametrize("status", [301, 302, 303, 307, 308])
@pytest.mark.parametrize(
    "location",
    [
        "https://shop.test/a%20b/x?q=1%2B2",
        "https://SHOP.test:8443/a%20b/x?q=1%2b2",
        "http://shop.test:80/a%20b/x/?q=1%2B2",
        "//www.shop.test/a%20b/x?q=1%2B2",
        "/a%20b//x?q=1%2B2",
        "x/?q=1%2B2",
        "?q=1%2B2",
    ],
)
def test_the_same_resource_is_free(status, location):
    assert is_free("GET", status, location)


@pytest.mark.parametrize(
    "location",
    [
        "https://cdn.test/a%20b/x?q=1%2B2",
        "https://shop.test.cdn.test/a%20b/x?q=1%2B2",
        "https://token@shop.test/a%20b/x?q=1%2B2",
        "http://shop.test:9000/a%20b/x?q=1%2B2",
        "app://shop.test/a%20b/x?q=1%2B2",
        "/a%20b/x?q=1%2B2&signature=s",
        "/a%20b/x?q=1%2B2#token",
        "/a%20b/x",
        "/a%20b/X?q=1%2B2",
        "y?q=1%2B2",
        "http://[/a%20b/x?q=1%2B2",
        "http://shop.test:port/a%20b/x?q=1%2B2",
        "",
    ],
)
def test_any_other_may_be_the_goods(location):
    assert not is_free("GET", 307, location)


def test_a_redirect_that_says_the_work_is_done_is_charged():
    own, secure = "/a%20b/x?q=1%2B2", "https://shop.test/a%20b/x?q=1%2B2"
    statuses = (200, 201, 301, 302, 303, 304, 307, 308)
    assert [status for status in statuses if is_free("POST", status, own)] == [301, 307, 308]
    assert [is_free("POST", status, secure) for status in (302, 303)] == [True, False]
    assert not is_free("POST", 302, secure, asked=[("x-forwarded-proto", "https")])
    cookie = [("Set-Cookie", "paid=1")]
    assert [is_free("GET", 302, to, answered=cookie) for to in (own, secure)] == [False, True]


def test_behind_a_proxy_the_public_host_is_ours():
    asked = [("host", "10.0.0.1:8000"), ("x-forwarded-host", "shop.test")]
    assert is_free("GET", 301, "https://shop.test/a%20b/x?q=1%2B2", asked)
