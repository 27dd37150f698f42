import json
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from x402_pricing.documents.nesting import MAX_DEPTH, TooDeep, load_json

CRASH = """
import sys
from x402_pricing import PriceRequest
from x402_pricing.errors import RequestError
sys.setrecursionlimit(1_000_000)
try:
    PriceRequest(body=b"[" * 900_000).body
except RequestError as error:
    print(error.status)
"""


def test_deep_json_cannot_kill_a_process_whose_recursion_limit_has_been_raised():
    assert subprocess.check_output([sys.executable, "-c", CRASH], text=True) == "400\n"


@given(st.text('[]{}"\\é'), st.integers(MAX_DEPTH - 2, MAX_DEPTH + 2))
def test_brackets_in_strings_do_not_count(text, depth):
    document = text
    for _ in range(depth):
        document = [text, document]
    if depth <= MAX_DEPTH:
        assert load_json(json.dumps(document)) == document
    else:
        with pytest.raises(TooDeep):
            load_json(json.dumps(document))
