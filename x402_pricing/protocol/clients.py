"""Reaching a facilitator: the SDK's HTTP clients for a URL, or a client object of the seller's."""

import asyncio
import inspect
import os
import weakref
from collections.abc import Callable
from functools import cache
from typing import Any, Literal, NamedTuple, Protocol

import httpx
from x402.http import (
    DEFAULT_FACILITATOR_URL,
    CreateHeadersAuthProvider,
    FacilitatorConfig,
    HTTPFacilitatorClient,
    HTTPFacilitatorClientSync,
)
from x402.schemas import PaymentPayload, PaymentRequirements, SupportedResponse

from ..flow import Await, Step
from ..threads import Threads

# A client object has timeouts of its own; this is the SDK's default, as a backstop.
_OBJECT_TIMEOUT = 90.0
_SUPPORTED_TIMEOUT = 5.0
_THREADS = Threads("facilitator", 1000)


class FacilitatorAddress(NamedTuple):
    url: str | None  # None is the SDK's default
    headers: dict[str, str]
    timeout: float


class FacilitatorClient(Protocol):
    """The SDK's interface, sync or async."""

    def get_supported(self) -> Any: ...

    def verify(self, payload: PaymentPayload, requirements: PaymentRequirements) -> Any: ...

    def settle(self, payload: PaymentPayload, requirements: PaymentRequirements) -> Any: ...


class Clients(NamedTuple):
    """A client for each driver. Where one is None, that driver borrows the other's."""

    for_threads: Callable[[], FacilitatorClient] | None
    for_loops: Callable[[], FacilitatorClient] | None
    get_supported: Callable[[], object]
    timeout: float


def clients_for(given: FacilitatorAddress | FacilitatorClient) -> Clients:
    if isinstance(given, FacilitatorAddress):
        pools = _Pools(given)
        return Clients(pools.for_process, pools.for_loop, pools.get_supported, given.timeout)
    if inspect.iscoroutinefunction(given.verify):
        return Clients(None, lambda: given, lambda: given.get_supported(), _OBJECT_TIMEOUT)
    return Clients(lambda: given, None, lambda: given.get_supported(), _OBJECT_TIMEOUT)


class _Pools:
    """The SDK's HTTP clients. Connections belong to one process and one event loop, so each gets its own."""

    def __init__(self, address: FacilitatorAddress) -> None:
        self._address = address
        self._tls = cache(httpx.create_ssl_context)
        self._by_loop: weakref.WeakKeyDictionary[object, HTTPFacilitatorClient] = (
            weakref.WeakKeyDictionary()
        )
        self._by_process: dict[int, HTTPFacilitatorClientSync] = {}

    def _config(
        self, kind: type[httpx.Client | httpx.AsyncClient], timeout: float
    ) -> FacilitatorConfig:
        headers = dict.fromkeys(("verify", "settle", "supported"), self._address.headers)
        pool = kind(
            timeout=timeout,
            verify=self._tls(),
            follow_redirects=True,
            limits=httpx.Limits(max_connections=500),
        )
        url = self._address.url or DEFAULT_FACILITATOR_URL
        return FacilitatorConfig(url, timeout, pool, CreateHeadersAuthProvider(lambda: headers))

    def for_loop(self) -> HTTPFacilitatorClient:
        loop = asyncio.get_running_loop()
        if loop not in self._by_loop:
            self._by_loop[loop] = HTTPFacilitatorClient(
                self._config(httpx.AsyncClient, self._address.timeout)
            )
        return self._by_loop[loop]

    def for_process(self) -> HTTPFacilitatorClientSync:
        if os.getpid() not in self._by_process:
            self._by_process[os.getpid()] = HTTPFacilitatorClientSync(
                self._config(httpx.Client, self._address.timeout)
            )
        return self._by_process[os.getpid()]

    def get_supported(self) -> SupportedResponse:
        config = self._config(httpx.Client, min(self._address.timeout, _SUPPORTED_TIMEOUT))
        with config.http_client:
            return HTTPFacilitatorClientSync(config).get_supported()


class FacilitatorCall(Step):
    """Straight to the client. The resource server's own verify and settle add only hooks, of which we have none."""

    def __init__(
        self, clients: Clients, method: Literal["verify", "settle"], *arguments: object
    ) -> None:
        self._clients, self._method, self._arguments = clients, method, arguments

    def run(self) -> object:
        if self._clients.for_threads is None:
            return Await(self.run_async()).run()
        return getattr(self._clients.for_threads(), self._method)(*self._arguments)

    async def run_async(self) -> object:
        if self._clients.for_loops is None:
            return await _THREADS.run(self.run)
        async with asyncio.timeout(self._clients.timeout):
            return await getattr(self._clients.for_loops(), self._method)(*self._arguments)
