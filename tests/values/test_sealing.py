from hypothesis import given
from hypothesis import strategies as st

from x402_pricing.values.sealing import Seal

SECRET = "a secret that is long enough"


@given(
    st.lists(st.text(max_size=400), max_size=4), st.integers(0, 10_000), st.characters(), st.text()
)
def test_only_an_untouched_token_opens(content, position, character, noise):
    seal = Seal("test", [SECRET])
    token = seal.close(content)
    opened, position = seal.open(token), position % len(token)
    assert opened[1] == content
    assert seal.open(token[:position] + character + token[position + 1 :]) in (None, opened)
    assert [
        seal.open(token[:position].rstrip("=")[:-1]),
        seal.open(noise),
        Seal("other", [SECRET]).open(token),
    ] == [None] * 3
