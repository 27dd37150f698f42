"""From a request to an offer. Start at `base.py`; the prices that a seller writes are in `kinds/`."""

from . import kinds  # noqa: F401 - which registers their spellings
