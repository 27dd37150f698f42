"""Telling the package's own warnings from those of the libraries and servers that the tests use."""

import re

from .servers import ROOT

_DEPRECATED = re.compile(
    re.escape(str(ROOT)) + r"/(x402_pricing|integrations)/\S+:\d+: \w*(Deprecation|Future)Warning"
)
# A bare socket does not say who opened it, and the tests' clients and servers drop some. Our own
# are held to account by `test_closing.py`, in processes that have no others.
_ANYONES = re.compile(r"ResourceWarning: unclosed (transport |<socket\.|<ssl\.|resource <TCP)")


def our_warnings(printed):
    """Of warnings as Python prints them."""
    return [
        line
        for line in printed.splitlines()
        if _DEPRECATED.search(line) or ("ResourceWarning: " in line and not _ANYONES.search(line))
    ]
