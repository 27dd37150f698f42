"""A facilitator's word that Bazaar will not list a route, which is all that a seller hears of it."""

import re
import threading
import time
from collections.abc import Iterable

from ...errors import log, printable
from ...processes import PerProcess
from .reasons import without_secrets

_AGAIN_AFTER = 3600  # seconds
_MOST_REASONS = 3  # of one route in that time, since a reason may quote what a buyer sent
_LONGEST = 300
# A signature or a token, and a URL's query. A field's name or a URL's path is what the seller needs.
_MAY_BE_SECRET = re.compile(r"[\w+/=-]{64,}|(?<=\?)\S+")


def refusal_of_listing(responses: object, secrets: Iterable[str]) -> str | None:
    """Why, as one short line, given the extensions' responses. None if it was not refused."""
    bazaar = responses.get("bazaar") if isinstance(responses, dict) else None
    if not (isinstance(bazaar, dict) and bazaar.get("status") == "rejected"):
        return None
    reason = bazaar.get("rejectedReason")
    words = without_secrets(reason, secrets)[:10_000].split() if isinstance(reason, str) else ()
    line = printable(_MAY_BE_SECRET.sub("...", " ".join(words)))[:_LONGEST]
    return line or "the facilitator gave no reason"


class RefusalLog:
    def __init__(self) -> None:
        self._lock = PerProcess(threading.Lock)
        self._since = 0.0
        self._told: dict[str, set[str]] = {}

    def tell(self, route: str, reason: str) -> None:
        with self._lock.get():
            if abs(time.time() - self._since) >= _AGAIN_AFTER:
                self._since, self._told = time.time(), {}
            told = self._told.setdefault(route, set())
            if reason in told or len(told) >= _MOST_REASONS:
                return
            told.add(reason)
        log.warning("Bazaar refused to list %s: %s", route, reason)
