"""The facilitator: learning what it supports, verifying and settling."""

import threading
import time
from collections.abc import Callable

import httpx
from x402.schemas import PaymentPayload, PaymentRequirements

from ...errors import RequestError, log
from ...flow import Blocking, Flow, Sleep, drive
from ...processes import PerProcess
from ...web.client import NoAnswer, NotSent
from ..descriptions import with_short_description
from .client_interface import FacilitatorClient
from .clients import Endpoint, FacilitatorAddress, HeadersFailed, OverHttp, ThroughObject
from .listing_refusals import RefusalLog, refusal_of_listing
from .lockout import Lockout
from .reason_table import Meaning
from .reasons import HEADERS_FAILED, UNREACHABLE
from .supported import Supported
from .verdicts import Answer, Verdict, read_settlement, read_verification

_RETRY_PAUSE = 1.0
PENDING_PAUSE = 2.0  # seconds from sending a settlement to asking after it: one block on Base
_TIMED_OUT = "no answer in time"


class Facilitator:
    supported: Supported  # once `connect` has succeeded

    def __init__(
        self, given: FacilitatorAddress | FacilitatorClient, observe: Callable[[str, float], None]
    ) -> None:
        """`observe` is told how many seconds each call took."""
        self._client = (
            OverHttp(given) if isinstance(given, FacilitatorAddress) else ThroughObject(given)
        )
        self.name = self._client.name
        self.lockout = Lockout()
        self.listing_refusals = RefusalLog()
        self._observe = observe
        self._lock = PerProcess(threading.Lock)
        self._tried_at = -_RETRY_PAUSE
        self.is_connected = False

    def connect(self) -> bool:
        """Learn what the facilitator supports. One thread asks at a time, and at most once a second."""
        with self._lock.get():
            if time.monotonic() - self._tried_at >= _RETRY_PAUSE:
                if problem := self.ask_what_it_supports():
                    log.warning("the facilitator did not say what it supports: %s", problem)
                self._tried_at = time.monotonic()
        return self.is_connected

    def ask_what_it_supports(self) -> str | None:
        """Returns what went wrong, if anything did."""
        try:
            answer = drive(self._client.supported())
            if "kinds" not in answer.fields:
                return read_verification(answer).explain()
            self.supported = Supported(answer.fields)
        except Exception as error:
            return _without_an_answer(error).explain()
        self.is_connected = True
        return None

    def reach(self, wanted: set[tuple[str, str]]) -> Flow[None]:
        """`wanted` is schemes, each with a network."""
        if self.is_connected and wanted <= self.supported.kinds.keys():
            return
        connected = yield Blocking(self.connect)
        if not connected:
            raise RequestError(
                503, "facilitator_unavailable", "The payment facilitator cannot be reached.", 2
            )

    def verify(self, payload: PaymentPayload, requirements: PaymentRequirements) -> Flow[Verdict]:
        """Raises a 502, 503 or 504 unless the verdict is about the payment."""
        verdict = yield from self.ask_to_verify(payload, requirements)
        if verdict.accepted or is_about_the_payment(verdict):
            return verdict
        if verdict.meaning is Meaning.SETUP:
            log.error("the facilitator will not verify payments: %s", verdict.explain())
        else:
            log.warning("the facilitator failed to verify: %s", verdict.explain())
        if verdict.reason == _TIMED_OUT:
            status = 504
        else:
            status = 503 if verdict.is_sellers_trouble and verdict.reason != UNREACHABLE else 502
        message = "The facilitator could not check the payment; nothing was charged."
        raise RequestError(status, "facilitator_unavailable", message, 2)

    def ask_to_verify(
        self, payload: PaymentPayload, requirements: PaymentRequirements
    ) -> Flow[Verdict]:
        """Never raises."""
        return self._ask("verify", read_verification, payload, requirements)

    def settle(self, payload: PaymentPayload, requirements: PaymentRequirements) -> Flow[Verdict]:
        """Never raises."""
        started = time.monotonic()
        verdict = yield from self._ask("settle", read_settlement, payload, requirements)
        self.lockout.note(verdict)
        if verdict.meaning is not Meaning.PENDING or not verdict.transaction:
            return verdict
        # Asking again waits for that transaction. If it sends another, the nonce lets only one through.
        yield Sleep(max(0.0, started + PENDING_PAUSE - time.monotonic()))
        again = yield from self._ask("settle", read_settlement, payload, requirements)
        if again.accepted:
            return again._replace(transaction=again.transaction or verdict.transaction)
        reverted = again.transaction == verdict.transaction and not again.may_have_moved
        return again if reverted else verdict

    def _ask(
        self,
        endpoint: Endpoint,
        read: Callable[[Answer], Verdict],
        payload: PaymentPayload,
        requirements: PaymentRequirements,
    ) -> Flow[Verdict]:
        started = time.perf_counter()
        try:
            answer = yield from self._client.ask(
                endpoint, with_short_description(payload), requirements
            )
            verdict = read(answer)
            refusal = refusal_of_listing(answer.extension_responses, answer.secrets)
            return verdict._replace(not_listed=refusal) if refusal else verdict
        except Exception as error:
            return _without_an_answer(error)
        finally:
            self._observe(endpoint, time.perf_counter() - started)


def is_about_the_payment(verification: Verdict) -> bool:
    """Whether the buyer should hear it. A reason that we do not know may be one that they can act on."""
    if verification.is_sellers_trouble:
        return False
    return bool(verification.fields) or verification.meaning is not Meaning.UNCERTAIN


def _without_an_answer(error: Exception) -> Verdict:
    """Never with the text of a library's error, which may quote the payment or the facilitator's credentials."""
    if isinstance(error, HeadersFailed):
        return Verdict(Meaning.SETUP, HEADERS_FAILED, message=str(error))
    if isinstance(error, NotSent):
        return Verdict(Meaning.FACILITATOR, UNREACHABLE, message=str(error))
    if isinstance(error, TimeoutError | httpx.TimeoutException):
        return Verdict(Meaning.UNCERTAIN, _TIMED_OUT)
    kind = str(error) if isinstance(error, NoAnswer) else type(error).__name__
    return Verdict(Meaning.UNCERTAIN, "no answer", message=kind)
