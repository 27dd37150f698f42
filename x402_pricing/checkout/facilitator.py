"""The facilitator, reached through the SDK's clients, and what its answers and failures mean."""

import asyncio
import inspect
import os
import re
import threading
import time
import weakref
from collections.abc import Callable
from functools import cache
from types import SimpleNamespace
from typing import Any, Literal

import httpx
from x402 import x402ResourceServerSync
from x402.http import (
    DEFAULT_FACILITATOR_URL,
    CreateHeadersAuthProvider,
    FacilitatorConfig,
    HTTPFacilitatorClient,
    HTTPFacilitatorClientSync,
)
from x402.schemas import (
    AssetAmount,
    PaymentPayload,
    PaymentRequirements,
    ResourceConfig,
    SettleError,
    SettleResponse,
    SupportedResponse,
    VerifyError,
    VerifyResponse,
)

from ..config.schema import Facilitator as Address
from ..config.settings import SANDBOX, Payee
from ..documents.nesting import load_json
from ..errors import ConfigError, RequestError, log
from ..flow import Await, Blocking, Flow, Step
from ..networks import is_evm

_OBJECT_TIMEOUT = 90.0  # a client object has timeouts of its own; this is the SDK's default, as a backstop
_SUPPORTED_TIMEOUT = 5.0
_RETRY_PAUSE = 1.0
# The SDK reports an HTTP error only as text, and some facilitators send an ordinary refusal as a 400.
_HTTP_ERROR = re.compile(r"Facilitator \w+ failed \((\d{3})\): (.*)", re.DOTALL)
_UNCERTAIN = re.compile(r"pending|unexpected|timeout|timed_out|duplicate_settlement|unknown")
_NONCE_USED = re.compile(r"nonce.*used|used.*nonce|invalid_nonce|authorization.*used")


def reason_code(text: str | None) -> str:
    """A facilitator's free text may quote the signature, which must stay out of logs and the ledger."""
    return re.sub(r"(0x)?[0-9a-fA-F]{64,}|[^\w .:-]", "_", (text or "unspecified")[:1000])[:100]


def is_nonce_used(reason: str) -> bool:
    return bool(_NONCE_USED.search(reason.lower()))


def is_uncertain(reason: str) -> bool:
    """Whether a failed settlement may have moved money all the same."""
    return bool(_UNCERTAIN.search(reason.lower())) or is_nonce_used(reason)


class _Pools:
    """The SDK's HTTP clients. Connections belong to one process and one event loop, so each gets its own."""

    def __init__(self, address: Address) -> None:
        self._address = address
        self._tls = cache(httpx.create_ssl_context)
        self._by_loop: weakref.WeakKeyDictionary[object, HTTPFacilitatorClient] = weakref.WeakKeyDictionary()
        self._by_process: dict[int, HTTPFacilitatorClientSync] = {}

    def _config(self, kind: Any, timeout: float) -> FacilitatorConfig:
        headers = dict.fromkeys(("verify", "settle", "supported"), self._address.headers)
        pool = kind(
            timeout=timeout, verify=self._tls(), follow_redirects=True, limits=httpx.Limits(max_connections=500)
        )
        url = self._address.url or DEFAULT_FACILITATOR_URL
        return FacilitatorConfig(url, timeout, pool, CreateHeadersAuthProvider(lambda: headers))

    def for_loop(self) -> HTTPFacilitatorClient:
        loop = asyncio.get_running_loop()
        if loop not in self._by_loop:
            self._by_loop[loop] = HTTPFacilitatorClient(self._config(httpx.AsyncClient, self._address.timeout))
        return self._by_loop[loop]

    def for_process(self) -> HTTPFacilitatorClientSync:
        if os.getpid() not in self._by_process:
            self._by_process[os.getpid()] = HTTPFacilitatorClientSync(self._config(httpx.Client, self._address.timeout))
        return self._by_process[os.getpid()]

    def get_supported(self) -> SupportedResponse:
        config = self._config(httpx.Client, min(self._address.timeout, _SUPPORTED_TIMEOUT))
        with config.http_client:
            return HTTPFacilitatorClientSync(config).get_supported()


class _Call(Step):
    """Straight to the client. The resource server's own verify and settle add only hooks, of which we have none."""

    def __init__(self, link: "Facilitator", method: Literal["verify", "settle"], *arguments: object) -> None:
        self._link, self._method, self._arguments = link, method, arguments

    def run(self) -> object:
        if self._link.for_threads is None:
            return Await(self.run_async()).run()
        return getattr(self._link.for_threads(), self._method)(*self._arguments)

    async def run_async(self) -> object:
        if self._link.for_loops is None:
            return await asyncio.to_thread(self.run)
        async with asyncio.timeout(self._link.timeout):
            return await getattr(self._link.for_loops(), self._method)(*self._arguments)


class Facilitator:
    server: x402ResourceServerSync  # builds the terms, and checks a payment's extensions against them

    def __init__(self, setting: Any, observe: Callable[[str, float], None]) -> None:
        self._observe, self._lock = observe, threading.Lock()
        self._tried_at = -_RETRY_PAUSE
        self.kinds: set[tuple[str, str]] | None = None
        self.for_threads: Callable[[], Any] | None
        self.for_loops: Callable[[], Any] | None
        if isinstance(setting, Address):
            self._source: Any = _Pools(setting)
            self.for_threads, self.for_loops = self._source.for_process, self._source.for_loop
            self.timeout = setting.timeout
            return
        if setting == SANDBOX:
            from ..sandbox import shared_sandbox

            setting = shared_sandbox()
        self._source, self.timeout = setting, _OBJECT_TIMEOUT
        is_async = inspect.iscoroutinefunction(setting.verify)
        self.for_threads, self.for_loops = (None, lambda: setting) if is_async else (lambda: setting, None)

    def connect(self) -> bool:
        """Learn what the facilitator supports. One thread asks at a time, and at most once a second."""
        with self._lock:
            if time.monotonic() - self._tried_at >= _RETRY_PAUSE:
                try:
                    self._start_server(self._source.get_supported())
                except Exception as error:
                    log.warning("the facilitator did not say what it supports: %s", _describe(error))
                self._tried_at = time.monotonic()
        return self.kinds is not None

    def _start_server(self, supported: Any) -> None:
        from x402.mechanisms.evm.exact import ExactEvmServerScheme
        from x402.mechanisms.evm.upto import UptoEvmServerScheme

        supported = Await(supported).run() if inspect.isawaitable(supported) else supported
        supported = supported.model_copy(update={"kinds": [kind for kind in supported.kinds if kind.x402_version == 2]})
        evm_schemes: list[Any] = [ExactEvmServerScheme, UptoEvmServerScheme]
        schemes = [("eip155:*", scheme()) for scheme in evm_schemes]
        if any(kind.network.startswith("solana:") for kind in supported.kinds) and (solana := _solana_scheme()):
            schemes.append(("solana:*", solana))
        answered: Any = SimpleNamespace(get_supported=lambda: supported)
        server = x402ResourceServerSync(answered)
        for networks, scheme in schemes:
            server.register(networks, scheme)
        server.initialize()
        self.server = server
        self.kinds = {(kind.scheme, kind.network) for kind in supported.kinds}

    def reach(self, wanted: set[tuple[str, str]]) -> Flow[None]:
        if not (self.kinds and wanted <= self.kinds) and not (yield Blocking(self.connect)):
            raise RequestError(503, "facilitator_unavailable", "The payment facilitator cannot be reached.", 2)

    def requirements(self, payee: Payee, scheme: str, timeout: int, upfront: bool) -> dict[str, Any]:
        """One entry of `accepts`, as the SDK builds it, but for its amount."""
        asset = payee.asset
        if (scheme, asset.network) not in (self.kinds or ()):
            fix = 'use one that does, or tokens(billing="prepaid")' if scheme == "upto" else "change one of the two"
            raise ConfigError(f"the facilitator does not support the {scheme} scheme on {asset.network}; {fix}")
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
            raise ConfigError(f"the facilitator cannot serve {scheme} on {asset.network}: {error}") from None
        if not is_evm(asset.network) and "feePayer" not in built.extra:
            raise ConfigError(f"the facilitator names no fee payer on {asset.network}; use another")
        built.extra = {key: value for key, value in built.extra.items() if value is not None}
        return built.model_dump(by_alias=True)

    def verify(self, payload: PaymentPayload, requirements: PaymentRequirements) -> Flow[VerifyResponse]:
        """Raises a 502, 503 or 504 unless the facilitator gave a verdict."""
        started = time.perf_counter()
        try:
            verdict = yield _Call(self, "verify", payload, requirements)
            if isinstance(verdict, VerifyResponse):
                return verdict
            raise TypeError("not a VerifyResponse")
        except VerifyError as refusal:
            return VerifyResponse(is_valid=False, invalid_reason=refusal.reason)
        except Exception as error:
            status, answer = _http_error(error)
            if status in (400, 402, 412, 422) and answer.get("isValid") is False:
                return VerifyResponse(is_valid=False, invalid_reason=str(answer.get("invalidReason")))
            log.warning("the facilitator failed to verify: %s", _describe(error))
            status = 504 if isinstance(error, TimeoutError | httpx.TimeoutException) else 503 if status == 429 else 502
            message = "The facilitator could not check the payment; nothing was charged."
            raise RequestError(status, "facilitator_unavailable", message, 2) from None
        finally:
            self._observe("verify", time.perf_counter() - started)

    def settle(self, payload: PaymentPayload, requirements: PaymentRequirements) -> Flow[SettleResponse]:
        """Never raises: where the facilitator gave no verdict, the reason is one that `is_uncertain`."""
        started, transaction = time.perf_counter(), ""
        try:
            result = yield _Call(self, "settle", payload, requirements)
            if result.error_reason == "settlement_pending" and result.transaction:
                transaction = result.transaction  # asking again waits for that transaction, and sends no other
                result = yield _Call(self, "settle", payload, requirements)
                if not (result.success or result.transaction):  # not a verdict on the one that is out
                    raise SettleError("settlement_pending", transaction=transaction)
            if isinstance(result, SettleResponse):
                return result
            raise TypeError("not a SettleResponse")
        except SettleError as refusal:
            reason, transaction = refusal.reason, refusal.transaction or ""
        except Exception as error:
            status, answer = _http_error(error)
            reason, transaction = f"outcome unknown: {_describe(error)}", str(answer.get("transaction") or transaction)
            if status in (400, 402, 422) and answer.get("success") is False and not transaction:
                reason = str(answer.get("errorReason"))
        finally:
            self._observe("settle", time.perf_counter() - started)
        return SettleResponse(success=False, error_reason=reason, transaction=transaction, network=requirements.network)


def _solana_scheme() -> object | None:
    try:
        from x402.mechanisms.svm.exact import ExactSvmServerScheme
    except ImportError:
        return None
    return ExactSvmServerScheme()


def _http_error(error: Exception) -> tuple[int, dict[str, Any]]:
    found = _HTTP_ERROR.match(str(error))
    try:
        answer = load_json(found[2]) if found else None
    except ValueError:
        answer = None
    return int(found[1]) if found else 0, answer if isinstance(answer, dict) else {}


def _describe(error: Exception) -> str:
    """Never the error's text, which may quote the payment or the facilitator's credentials."""
    status = _http_error(error)[0]
    return f"HTTP {status}" if status else type(error).__name__
