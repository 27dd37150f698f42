import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from x402_pricing import PriceRequest
from x402_pricing.errors import RequestError

FORM, MULTIPART = "application/x-www-form-urlencoded", "multipart/form-data; boundary=B"


def read(raw, content_type):
    return PriceRequest("POST", body=raw, headers={"content-type": content_type}).body


def multipart(*parts):
    return (
        b"".join(b"--B\r\n" + head + b"\r\n\r\n" + content + b"\r\n" for head, content in parts)
        + b"--B--\r\n"
    )


def field(name, content=b"cheap", more=b""):
    return b'Content-Disposition: form-data; name="' + name + b'"' + more, content


def test_a_request_can_be_built_by_hand():
    request = PriceRequest("head", "/a", {"n": [1]}, {"X-Tier": "gold"}, {"q": "a b"}, {"id": "7"})
    seen = (
        request.method,
        request.path,
        request.body,
        request.headers["x-TIER"],
        dict(request.query),
        request.params,
    )
    assert seen == ("GET", "/a", {"n": [1]}, "gold", {"q": "a b"}, {"id": "7"})


def test_files_show_by_name_and_size():
    body = read(
        multipart(field(b"model"), field(b"upload", b"12345", b'; filename="a.pdf"')), MULTIPART
    )
    assert dict(body) == {"model": "cheap", "upload": {"filename": "a.pdf", "size": 5}}


def test_latin_1_json_is_still_json():
    assert read('{"city": "Malmö"}'.encode("latin-1"), "application/json; charset=iso-8859-1") == {
        "city": "Malmö"
    }


def test_a_repeated_field_can_be_read_as_a_list():
    assert read(b"tag=a&tag=b", FORM).getlist("tag") == ["a", "b"]


@pytest.mark.parametrize(
    ("raw", "content_type", "status"),
    [
        (b"model=cheap&model=dear", FORM, 400),
        (b'{"model": "cheap", "x": "&model=dear&"}', FORM, 400),
        (b'{"x": "&model=dear&"}', FORM, 400),
        (b'["&model=dear&"]', FORM, 400),
        (b"a=1&" * 1001, FORM, 400),
        (b'{"model": "+AGQ-ear"}', "application/json; charset=utf-7", 415),
        (b'{"model": ' + b"9" * 5000 + b"}", "application/json", 400),
        (b"[" * 201 + b"]" * 201, "application/json", 400),
        (multipart(field(b"model"), field(b"model", b"dear")), MULTIPART, 400),
        (
            multipart(field(b"a", b'x\n--B\nContent-Disposition: form-data; name="model"\n\ndear')),
            MULTIPART,
            400,
        ),
        (
            multipart(field(b"model", b"ZGVhcg==", b"\r\nContent-Transfer-Encoding: base64")),
            MULTIPART,
            400,
        ),
        (multipart(field(b"a", b"dear", b"; name*=UTF-8''model")), MULTIPART, 400),
        (multipart(field(b"a", b"dear", b'; name="model"')), MULTIPART, 400),
        (multipart(field(b"model"))[:-8], MULTIPART, 400),
        (multipart(field(b"model")), f"{MULTIPART}; boundary=C", 400),
    ],
    ids=range(15),
)
def test_a_body_that_parsers_could_read_differently_is_refused(raw, content_type, status):
    with pytest.raises(RequestError) as refusal:
        read(raw, content_type).get("model")
    assert refusal.value.status == status


PIECES = [
    b"--B",
    b"--",
    b"\r\n",
    b"\n",
    b"\r\n\r\n",
    field(b"a")[0],
    b"; filename=",
    b'"',
    b"\xff",
    b"{",
    b"=",
    b"&",
    b"*",
]


@given(
    st.lists(st.sampled_from(PIECES), max_size=12).map(b"".join) | st.binary(),
    st.sampled_from([FORM, MULTIPART, ""]),
)
def test_any_bytes_are_read_or_refused(raw, content_type):
    try:
        body = read(raw, content_type)
    except RequestError as error:
        assert error.status == 400
    else:
        assert isinstance(body, dict) or json.dumps(body) == json.dumps(
            json.loads(raw.decode(errors="replace"))
        )
