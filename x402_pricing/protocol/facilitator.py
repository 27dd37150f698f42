"""The facilitator: what it supports, verifying and settling, and what its failures mean."""

import inspect
import re
import threading
import time
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import httpx
from x402 import x402ResourceServerSync
from x402.schemas import (
    AssetAmount,
    PaymentPayload,
    PaymentRequirements,
    ResourceConfig,
    SettleError,
    SettleResponse,
    VerifyError,
    VerifyResponse,
)

from ..documents.nesting import load_json
from ..errors import ConfigError, RequestError, log
from ..flow import Await, Blocking, Flow
from .clients import FacilitatorAddress, FacilitatorCall, FacilitatorClient, clients_for
from .networks import Payee, is_evm

_RETRY_PAUSE = 1.0
# The SDK reports an HTTP error only as text, and some facilitators send an ordinary refusal as a 400.
_HTTP_ERROR = re.compile(r"Facilitator \w+ failed \((\d{3})\): (.*)", re.DOTALL)


class Facilitator:
    # Builds the requirements, and checks a payment's extensions against them.
    server: x402ResourceServerSync

    def __init__(
        self, given: FacilitatorAddress | FacilitatorClient, observe: Callable[[str, float], None]
    ) -> None:
        """`observe` is told how many seconds each call took."""
        self._clients = clients_for(given)
        self._observe = observe
        self._lock = threading.Lock()
        self._tried_at = -_RETRY_PAUSE
        self.kinds: set[tuple[str, str]] | None = None  # schemes, each with a network

    def connect(self) -> bool:
        """Learn what the facilitator supports. One thread asks at a time, and at most once a second."""
        with self._lock:
            if time.monotonic() - self._tried_at >= _RETRY_PAUSE:
                try:
                    self._start_server(self._clients.get_supported())
                except Exception as error:
                    log.warning(
                        "the facilitator did not say what it supports: %s", _describe(error)
                    )
                self._tried_at = time.monotonic()
        return self.kinds is not None

    def _start_server(self, supported: Any) -> None:
        from x402.mechanisms.evm.exact import ExactEvmServerScheme
        from x402.mechanisms.evm.upto import UptoEvmServerScheme

        if inspect.isawaitable(supported):
            supported = Await(supported).run()
        current_kinds = [kind for kind in supported.kinds if kind.x402_version == 2]
        supported = supported.model_copy(update={"kinds": current_kinds})
        evm_schemes: list[Any] = [ExactEvmServerScheme, UptoEvmServerScheme]
        schemes = [("eip155:*", scheme()) for scheme in evm_schemes]
        serves_solana = any(kind.network.startswith("solana:") for kind in current_kinds)
        solana = _solana_scheme() if serves_solana else None
        if solana:
            schemes.append(("solana:*", solana))
        answered: Any = SimpleNamespace(get_supported=lambda: supported)
        server = x402ResourceServerSync(answered)
        for networks, scheme in schemes:
            server.register(networks, scheme)
        server.initialize()
        self.server = server
        self.kinds = {(kind.scheme, kind.network) for kind in supported.kinds}

    def reach(self, wanted: set[tuple[str, str]]) -> Flow[None]:
        if self.kinds and wanted <= self.kinds:
            return
        connected = yield Blocking(self.connect)
        if not connected:
            raise RequestError(
                503, "facilitator_unavailable", "The payment facilitator cannot be reached.", 2
            )

    def requirements(
        self, payee: Payee, scheme: str, timeout: int, upfront: bool
    ) -> dict[str, object]:
        """One entry of `accepts`, as the SDK builds it, but for its amount."""
        asset = payee.asset
        if (scheme, asset.network) not in (self.kinds or ()):
            fix = (
                'use one that does, or tokens(billing="prepaid")'
                if scheme == "upto"
                else "change one of the two"
            )
            raise ConfigError(
                f"the facilitator does not support the {scheme} scheme on {asset.network}; {fix}"
            )
        config = ResourceConfig(
            scheme=scheme,
            pay_to=payee.address,
            price=AssetAmount(amount="1", asset=asset.address, extra=dict(asset.extra)),
            network=asset.network,
            max_timeout_seconds=timeout,
            extra={"paymentFlow": "upfront"} if upfront else None,
        )
        try:
            built = self.server.build_payment_requirements(config)[0]
        except ValueError as error:
            raise ConfigError(
                f"the facilitator cannot serve {scheme} on {asset.network}: {error}"
            ) from None
        if not is_evm(asset.network) and "feePayer" not in built.extra:
            raise ConfigError(f"the facilitator names no fee payer on {asset.network}; use another")
        built.extra = {key: value for key, value in built.extra.items() if value is not None}
        return built.model_dump(by_alias=True)

    def verify(
        self, payload: PaymentPayload, requirements: PaymentRequirements
    ) -> Flow[VerifyResponse]:
        """Raises a 502, 503 or 504 unless the facilitator gave a verdict."""
        started = time.perf_counter()
        try:
            verdict = yield FacilitatorCall(self._clients, "verify", payload, requirements)
            if isinstance(verdict, VerifyResponse):
                return verdict
            raise TypeError("not a VerifyResponse")
        except VerifyError as refusal:
            return VerifyResponse(is_valid=False, invalid_reason=refusal.reason)
        except Exception as error:
            status, answer = _http_error(error)
            if status in (400, 402, 412, 422) and answer.get("isValid") is False:
                return VerifyResponse(
                    is_valid=False, invalid_reason=str(answer.get("invalidReason"))
                )
            log.warning("the facilitator failed to verify: %s", _describe(error))
            if isinstance(error, TimeoutError | httpx.TimeoutException):
                status = 504
            else:
                status = 503 if status == 429 else 502
            message = "The facilitator could not check the payment; nothing was charged."
            raise RequestError(status, "facilitator_unavailable", message, 2) from None
        finally:
            self._observe("verify", time.perf_counter() - started)

    def settle(
        self, payload: PaymentPayload, requirements: PaymentRequirements
    ) -> Flow[SettleResponse]:
        """Never raises: where the facilitator gave no verdict, the reason is one that `is_uncertain`."""
        started, transaction = time.perf_counter(), ""
        try:
            result = yield FacilitatorCall(self._clients, "settle", payload, requirements)
            if result.error_reason == "settlement_pending" and result.transaction:
                # Asking again waits for that transaction, and sends no other.
                transaction = result.transaction
                result = yield FacilitatorCall(self._clients, "settle", payload, requirements)
                # Not a verdict on the one that is out.
                if not (result.success or result.transaction):
                    raise SettleError("settlement_pending", transaction=transaction)
            if isinstance(result, SettleResponse):
                return result
            raise TypeError("not a SettleResponse")
        except SettleError as refusal:
            reason, transaction = refusal.reason, refusal.transaction or ""
        except Exception as error:
            status, answer = _http_error(error)
            reason = f"outcome unknown: {_describe(error)}"
            transaction = str(answer.get("transaction") or transaction)
            if status in (400, 402, 422) and answer.get("success") is False and not transaction:
                reason = str(answer.get("errorReason"))
        finally:
            self._observe("settle", time.perf_counter() - started)
        return SettleResponse(
            success=False,
            error_reason=reason,
            transaction=transaction,
            network=requirements.network,
        )


def _solana_scheme() -> object | None:
    try:
        from x402.mechanisms.svm.exact import ExactSvmServerScheme
    except ImportError:
        return None
    return ExactSvmServerScheme()


def _http_error(error: Exception) -> tuple[int, dict[str, object]]:
    found = _HTTP_ERROR.match(str(error))
    if found is None:
        return 0, {}
    try:
        answer = load_json(found[2])
    except ValueError:
        answer = None
    return int(found[1]), answer if isinstance(answer, dict) else {}


def _describe(error: Exception) -> str:
    """Never the error's text, which may quote the payment or the facilitator's credentials."""
    status = _http_error(error)[0]
    return f"HTTP {status}" if status else type(error).__name__
