import re
from itertools import product

import pytest
from hypothesis import given
from hypothesis import strategies as st

from x402_pricing import ConfigError
from x402_pricing.errors import RequestError
from x402_pricing.web.patterns import parse_pattern, read_template
from x402_pricing.web.route_index import RouteIndex


def index_of(*keys):
    index = RouteIndex()
    for key in keys:
        index.add(parse_pattern(key), key)
    return index


@pytest.mark.parametrize(
    ("key", "path", "params"),
    [
        ("GET /a/:id", "/a/7", {"id": "7"}),
        ("get /a/{id}", "//a//7/", {"id": "7"}),
        ("GET /a/{id:int}", "/a/7", {"id": "7"}),
        ("GET /a/*", "/a/b/c", {"*": "b/c"}),
        ("GET /a/*", "/a", {"*": ""}),
        ("GET /a/{rest:path}", "/a/b/c", {"rest": "b/c"}),
        ("* /models/{model}:generateContent", "/models/m-1:generateContent", {"model": "m-1"}),
        ("GET /a/*/meta", "/a/b/meta", {"*": "b"}),
        ("GET /a/*/meta", "/a/b/meta/c/meta", {"*": "b/meta/c"}),
        ("GET /a/{name:path}/:id", "/a/b/c/7", {"name": "b/c", "id": "7"}),
        ("GET /*/x/*", "/a/b/x/x/c", {"*1": "a/b", "*2": "x/c"}),
        ("/caf%C3%A9", "/café", {}),
        ("GET /paid", "/paid\n", {}),
        ("GET /files/paid.pdf", "/files/x/../paid.pdf", {}),
        ("GET /a/b", "/a%2Fb", {}),
    ],
)
def test_matches(key, path, params):
    assert index_of(key).find("GET", path) == (key, params)


@pytest.mark.parametrize(
    "key",
    ["GET", "FETCH /a", "GET a", "GET /a/x*/b", "GET /a*", "GET /<id>", "GET /:a/:a", "GET /a?b=1"],
)
def test_refuses_a_pattern_it_cannot_read(key):
    with pytest.raises(ConfigError):
        parse_pattern(key)


def test_a_path_that_reads_as_two_routes_is_refused():
    with pytest.raises(RequestError, match="two routes"):
        index_of("GET /dear", "GET /cheap/*").find("GET", "/cheap/../dear")


def test_an_escaped_slash_may_stay_in_a_parameter():
    assert index_of("GET /d/:id").find("GET", "/d/a/b", raw_path="/d/a%2Fb")[1] == {"id": "a/b"}


def test_under_a_mount_the_more_exact_route_wins():
    assert index_of("GET /api/dear", "GET /*").find("GET", "/dear", "/api")[0] == "GET /api/dear"
    assert index_of("GET /cheap/*", "GET /dear").find("GET", "/dear", "/cheap")[0] == "GET /dear"


METHODS = st.sampled_from(["GET", "POST", "HEAD"])
SEGMENTS = st.lists(st.sampled_from("ab:*"), max_size=4)
PATTERNS = st.tuples(METHODS | st.just("*"), SEGMENTS)
PATHS = [list(path) for length in range(7) for path in product("abc", repeat=length)]


def spelled(method, segments):
    parts = [f":p{n}" if segment == ":" else segment for n, segment in enumerate(segments)]
    return f"{method} /" + "/".join(parts)


def as_regex(segments):
    """Over a path whose segments are single letters."""
    parts = [{":": "(.)", "*": "(.+?)"}.get(segment, segment) for segment in segments]
    return re.compile("".join([*parts[:-1], "(.*)"] if segments[-1:] == ["*"] else parts))


def paths_of(segments):
    return set(filter(as_regex(segments).fullmatch, map("".join, PATHS)))


@given(st.lists(PATTERNS, max_size=8), METHODS, st.sampled_from(PATHS))
def test_the_index_agrees_with_a_scan(patterns, method, path):
    def scan():
        for wanted, segments in patterns:
            same_method = wanted in ("*", method) or (wanted, method) == ("GET", "HEAD")
            if same_method and (found := as_regex(segments).fullmatch("".join(path))):
                return spelled(wanted, segments), ["/".join(group) for group in found.groups()]
        return None

    index = index_of(*(spelled(*pattern) for pattern in patterns))
    for _ in range(2):  # the second answer may be a remembered one
        found = index.find(method, "/" + "/".join(path))
        assert (found and (found[0], list(found[1].values()))) == scan()


@given(SEGMENTS, SEGMENTS)
def test_a_pattern_covers_another_only_if_it_takes_all_of_its_paths(first, second):
    wider, narrower = (parse_pattern(spelled("GET", each)) for each in (first, second))
    assert wider.covers(wider)
    assert not wider.covers(narrower) or paths_of(first) >= paths_of(second)


@given(st.lists(st.sampled_from("ab:*"), max_size=3), st.lists(st.sampled_from("ab:*"), max_size=3))
def test_patterns_overlap_just_when_they_share_a_path(first, second):
    one, another = (parse_pattern(spelled("GET", each)) for each in (first, second))
    assert one.overlaps(another) == bool(paths_of(first) & paths_of(second))


@pytest.mark.parametrize(
    ("ours", "method", "theirs", "expected"),
    [
        ("GET /a.json", "GET", "/a.{format}", True),
        ("GET /{name}.csv", "GET", "/a.{format}", True),
        ("GET /{name}.csv", "GET", "/{name}.json", False),
        ("GET /a/7.json", "GET", "/a/{pk}.{format}", True),
        ("GET /a/b/c", "GET", "/a/{rest:path}", True),
        ("GET /a/b/c", "GET", "/a/{id:int}", False),
        ("HEAD /a", "GET", "/a", True),
        ("POST /a", "GET", "/a", False),
        ("POST /a", "*", "/a/", True),
    ],
)
def test_a_frameworks_route_is_read_leniently(ours, method, theirs, expected):
    assert parse_pattern(ours).overlaps(read_template(method, theirs)) is expected


def test_many_wildcards_do_not_multiply_the_work():
    assert index_of("GET " + "/*/a" * 12 + "/b").find("GET", "/a" * 2000) is None


@given(st.text("/ab%2F5.\\\n", max_size=14))
def test_no_path_gets_a_route_that_it_does_not_spell(path):
    assert index_of("GET /a/b").find("GET", path, raw_path=path) is None or {"a", "b"} <= set(path)
