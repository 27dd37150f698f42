import json
from decimal import Decimal

from hypothesis import example, given
from hypothesis import strategies as st

from x402_pricing.values.json_codec import decode, encode_bytes, encode_plain

TEXT = st.text(st.characters(exclude_categories=()), max_size=8)
JSON = st.recursive(
    st.none() | st.booleans() | st.integers(-(10**80), 10**80) | st.floats() | TEXT,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(TEXT, inner, max_size=3),
    max_leaves=8,
)


@given(JSON)
@example({"limit": float("inf")})
@example(["\ud800"])
@example({1: Decimal("0.10")})
def test_the_fast_way_keeps_all_that_the_other_does(value):
    assert repr(decode(encode_plain(value))) == repr(json.loads(encode_bytes(value)))
