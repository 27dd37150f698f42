"""Reading JSON that somebody else wrote.

Its depth is measured before it is parsed. Python's recursion limit is no guard: Ethereum libraries raise it so far
that on Python 3.11 the parser overflows the stack, and the process dies.
"""

import json
from itertools import accumulate
from typing import Any

MAX_DEPTH = 200
_STEPS = {ord("["): 1, ord("{"): 1, ord("]"): -1, ord("}"): -1}
_ALL_BUT_BRACKETS = bytes(byte for byte in range(256) if byte not in _STEPS)


class TooDeep(ValueError):
    pass


def check_brackets(text: str) -> None:
    brackets = text.encode("ascii", "ignore").translate(None, _ALL_BUT_BRACKETS)
    if MAX_DEPTH + 1 in accumulate(map(_STEPS.__getitem__, brackets)):
        raise TooDeep(f"nested more than {MAX_DEPTH} deep")


def load_json(data: str | bytes | bytearray, **options: Any) -> Any:
    """`json.loads`, but raising `TooDeep` in good time."""
    text = (
        data if isinstance(data, str) else data.decode(json.detect_encoding(data), "surrogatepass")
    )
    if text.lstrip().startswith(("[", "{")) and text.count("[") + text.count("{") > MAX_DEPTH:
        outside_strings = text.replace("\\\\", "").replace('\\"', "").split('"')[::2]
        check_brackets("".join(outside_strings))
    return json.loads(text, **options)
