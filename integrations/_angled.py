"""Paths as Flask and Django write them, with `<converter:name>`."""

import re
from functools import lru_cache


@lru_cache(maxsize=1024)  # Flask's decorator asks for each request
def in_braces(path: str) -> str:
    return re.sub(r"<(?:[^>]*:)?(\w+)>", r"{\1}", path)


def with_wildcards(path: str) -> str:
    """The same, but a parameter that takes slashes becomes `{name:path}`."""
    return in_braces(re.sub(r"<path:(\w+)>", r"{\1:path}", path))
