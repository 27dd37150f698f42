"""While a facilitator verifies payments and refuses to settle any, each one costs a handler's work for nothing."""

import math
import threading
import time

from ...errors import RequestError
from .reason_table import Meaning
from .reasons import HEADERS_FAILED
from .verdicts import Verdict

_FIRST_PAUSE, _LONGEST_PAUSE = 2.0, 30.0
_ABOUT_THE_ACCOUNT = ("unauthorized", "forbidden", "payment_method_required", HEADERS_FAILED)


class Lockout:
    """Once the seller's account is refused, one payment goes through in each pause, to see if it still is.

    No other refusal counts, since a buyer could bring it about, and so close the shop.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._pause = 0.0  # 0 while all is well
        self._until = 0.0

    def check(self) -> None:
        """Raises a 503."""
        if self._pause and (wait := self._until - time.monotonic()) > 0:
            raise cannot_settle(math.ceil(wait))

    def admit(self) -> None:
        """For a payment that has been verified, so that bad ones cannot use up the trials."""
        if self._pause:
            with self._lock:
                self.check()
                self._pause = min(self._pause * 2, _LONGEST_PAUSE)
                self._until = time.monotonic() + self._pause

    def note(self, settlement: Verdict) -> None:
        if settlement.accepted:
            self._pause = 0.0
        elif _is_about_the_account(settlement) and not self._pause:
            self._until = time.monotonic() + _FIRST_PAUSE
            self._pause = _FIRST_PAUSE


def cannot_settle(retry_after: int) -> RequestError:
    message = "The seller's facilitator cannot settle payments now; nothing was charged."
    return RequestError(503, "facilitator_unavailable", message, retry_after)


def _is_about_the_account(settlement: Verdict) -> bool:
    if settlement.meaning is not Meaning.SETUP:
        return False
    return settlement.status in (401, 402, 403) or settlement.reason in _ABOUT_THE_ACCOUNT
