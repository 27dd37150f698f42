"""A quote covers what a request means, and not how it is spelled."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from x402_pricing.web.fingerprints import body_meaning
from x402_pricing.web.reader import RequestReader
from x402_pricing.web.request import SampleRequest

from ..support.shops import reason, rising

JSON, FORM = "application/json", "application/x-www-form-urlencoded"


def sent(content, content_type=JSON, url="/x"):
    return {"url": url, "content": content, "headers": {"content-type": content_type}}


def multipart(boundary, size="small", file="1234", file_type="text/plain", reverse=False):
    parts = [
        f'Content-Disposition: form-data; name="size"\r\n\r\n{size}',
        f'Content-Disposition: form-data; name="f"; filename="a"\r\nContent-Type: {file_type}\r\n\r\n{file}',
    ]
    body = "".join(f"--{boundary}\r\n{part}\r\n" for part in parts[:: -1 if reverse else 1])
    return sent(f"{body}--{boundary}--\r\n", f"multipart/form-data; boundary={boundary}")


SAME = [
    (multipart("one"), multipart("another-one")),
    (multipart("one"), multipart("two", reverse=True)),
    (
        sent('{"a":"é","b":[1.0]}'),
        sent('{ "b": [1.00],\n"a": "\\u00e9" }', f"{JSON}; charset=utf-8"),
    ),
    (sent("a=x+y&b=2", FORM), sent("b=%32&a=x%20y", FORM)),
    (sent("{}", url="/x?a=x+y&b=2"), sent("{}", url="/x?b=2&a=x%20y")),
]
DIFFERENT = [
    (multipart("one"), multipart("two", size="large")),
    (multipart("one"), multipart("two", file="4321")),
    (multipart("one"), multipart("two", file_type="image/png")),
    (sent('{"a":1}'), sent('{"a":true}')),
    (sent('{"a":1}'), sent('{"a":"1"}')),
    (sent('{"a":[1,2]}'), sent('{"a":[2,1]}')),
    (sent('{"a":null}'), sent('{"a":NaN}')),
    (sent('{"a":"1"}'), sent("a=1", FORM)),
    (sent('{"a":"1"}'), sent('{"a":"1"}', FORM)),
    (sent("a=1&a=2", FORM), sent("a=2&a=1", FORM)),
    (sent("a=1", "text/plain"), sent("a=1", FORM)),
    (sent("short", "text/plain"), sent("much longer", "text/plain")),
    (sent("{}", url="/x?a=1&a=2"), sent("{}", url="/x?a=2&a=1")),
    (sent("{}", url="/x?a=1%26b=2"), sent("{}", url="/x?a=1&b=2")),
]


def retried(shop, first, second):
    paid = shop.buyer.sign(shop.post(**first))
    return shop.post(**second | {"headers": second["headers"] | paid})


def reading(look):
    counter = rising()
    return {"POST /x": lambda request: [look(request), counter(request)][1]}


def test_another_spelling_is_the_same_request(sell):
    shop = sell(reading(lambda request: request.body))
    assert [retried(shop, *pair).status_code for pair in SAME] == [200] * len(SAME)


def test_what_a_handler_could_tell_apart_is_another_request(sell):
    shop = sell(reading(lambda request: request.body))
    assert {reason(retried(shop, *pair)) for pair in DIFFERENT} == {"quote_mismatch"}
    assert not shop.calls


def test_a_price_that_reads_the_bytes_is_bound_to_them(sell):
    shop = sell(reading(lambda request: (request.raw_body, request.body)))
    assert {reason(retried(shop, *pair)) for pair in SAME[:4]} == {"quote_mismatch"}
    assert retried(shop, multipart("one"), multipart("one")).status_code == 200


@pytest.mark.parametrize(
    "look", [lambda request: request.headers["content-type"], lambda request: dict(request.headers)]
)
def test_a_boundary_is_no_part_of_a_header_that_the_price_read(sell_on, look):
    shop = sell_on("asgi", reading(look))
    assert retried(shop, multipart("one"), multipart("two")).status_code == 200


def test_a_function_that_changes_the_body_does_not_change_what_its_quote_covers(sell_on):
    shop = sell_on("asgi", reading(lambda request: request.body.pop("size")))
    small = sent('{"size":"small"}')
    assert reason(retried(shop, small, sent('{"size":"large"}'))) == "quote_mismatch"
    assert retried(shop, small, small).status_code == 200


DOCUMENTS = st.recursive(
    st.none() | st.booleans() | st.integers(0, 2) | st.sampled_from(["", "1", "é", 1.5]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from("ab"), inner),
    max_leaves=3,
)


@given(DOCUMENTS, DOCUMENTS)
def test_documents_mean_the_same_only_if_they_are_equal(one, other):
    def meaning(text):
        request = SampleRequest("POST", "/", "", [("content-type", JSON)], text.encode())
        return body_meaning(RequestReader(request), "content")

    spelled = json.dumps(other, indent=1, ensure_ascii=False)
    are_equal = json.dumps(one, sort_keys=True) == json.dumps(other, sort_keys=True)
    assert (meaning(json.dumps(one)) == meaning(spelled)) == are_equal
