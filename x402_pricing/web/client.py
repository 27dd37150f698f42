"""Calling another service over HTTP: through aiohttp on a loop, and through urllib3 in a thread.

httpx would serve both, but its pool scans every connection for each request, which under load
takes more time than all the rest of a payment.
"""

import socket
import ssl
from base64 import b64encode
from collections.abc import Mapping
from functools import cached_property, lru_cache, partial
from urllib.parse import SplitResult, unquote, urlsplit
from urllib.request import getproxies, proxy_bypass

import httpx
import urllib3

from ..flow import Step
from ..processes import PerProcess
from ..threads import Threads, in_time
from .on_loop.sending import FAILURES, MAX_REDIRECTS, NOT_SENT, HttpAnswer, Sent, send
from .on_loop.sessions import with_session

MAX_ANSWER = 8 * 1024 * 1024
_IDLE_CONNECTIONS = 256
_REDIRECTS_ONLY = urllib3.Retry(
    total=None, connect=False, read=False, other=0, status=0, redirect=MAX_REDIRECTS,
    respect_retry_after_header=False,
)  # fmt: skip
_SOCKS_THREADS = Threads("socks", 256)


class NoAnswer(Exception):
    """Its text is only the kind of failure, since the libraries' own may quote a URL with a key in it."""


class NotSent(NoAnswer):
    """No connection could be made, so the service cannot have acted."""


class HttpClient:
    """For one URL and the paths under it. It follows the usual variables for proxies and certificates."""

    def __init__(self, url: str) -> None:
        parts = urlsplit(url)
        self._headers = {"user-agent": "x402-pricing", "content-type": "application/json"}
        if parts.username or parts.password:
            self._headers["authorization"] = _basic(parts)
        self._parts = parts._replace(netloc=parts.netloc.rpartition("@")[2], fragment="")
        self.proxy = _proxy_for(self._parts)
        self.pool = PerProcess(self._new_pool)
        self.socks_client = PerProcess(self._new_socks_client)

    @property
    def host(self) -> str:
        """All of the URL that is safe to show."""
        return self._parts.netloc

    def call(
        self, path: str, headers: Mapping[str, str], body: bytes | None, timeout: float
    ) -> Step:
        """A POST, or with no body a GET. It gives an `HttpAnswer`, or raises `NoAnswer` or `TimeoutError`."""
        return _Call(self, _url_of(self._parts, path), {**self._headers, **headers}, body, timeout)

    @cached_property
    def tls(self) -> ssl.SSLContext:
        return httpx.create_ssl_context()  # from SSL_CERT_FILE or SSL_CERT_DIR, or else certifi

    @property
    def uses_socks(self) -> bool:
        return self.proxy is not None and self.proxy.startswith("socks")

    def _new_pool(self) -> urllib3.PoolManager:
        manager = urllib3.PoolManager()
        if self.proxy:
            proxy = urlsplit(self.proxy)
            credentials = {"proxy-authorization": _basic(proxy)} if proxy.username else {}
            manager = urllib3.ProxyManager(self.proxy, proxy_headers=credentials)
        manager.connection_pool_kw.update(
            maxsize=_IDLE_CONNECTIONS, ssl_context=self.tls, socket_options=_socket_options()
        )
        return manager

    def _new_socks_client(self) -> httpx.Client:
        """Of the three libraries, httpx is the one that users of a SOCKS proxy have set up for it."""
        return httpx.Client(proxy=self.proxy, verify=self.tls, follow_redirects=True)


class _Call(Step):
    def __init__(
        self,
        client: HttpClient,
        url: str,
        headers: dict[str, str],
        body: bytes | None,
        timeout: float,
    ) -> None:
        self._client, self._url, self._headers = client, url, headers
        self._body, self._timeout = body, timeout
        self._method = "GET" if body is None else "POST"

    def run(self) -> HttpAnswer:
        return self._through_socks() if self._client.uses_socks else self._through_urllib3()

    async def run_async(self) -> HttpAnswer:
        if self._client.uses_socks:
            return await _SOCKS_THREADS.run(self._through_socks)
        client = self._client
        sent = Sent(self._url, self._headers, self._body, client.tls, client.proxy, MAX_ANSWER)
        try:
            return _within_limit(await in_time(with_session(partial(send, sent)), self._timeout))
        except NOT_SENT as error:
            raise NotSent(type(error).__name__) from None
        except TimeoutError:
            raise TimeoutError from None
        except FAILURES as error:
            raise NoAnswer(type(error).__name__) from None

    def _through_urllib3(self) -> HttpAnswer:
        try:
            response = self._client.pool.get().urlopen(
                self._method,
                self._url,
                headers=self._headers,
                body=self._body,
                timeout=urllib3.Timeout(total=self._timeout),
                retries=_REDIRECTS_ONLY,
                preload_content=False,
            )
            body = response.read(MAX_ANSWER + 1)
            if len(body) > MAX_ANSWER:
                response.close()
            response.release_conn()
            return _within_limit(HttpAnswer(response.status, body, response.headers))
        except urllib3.exceptions.HTTPError as error:
            raise _from_urllib3(error) from None

    def _through_socks(self) -> HttpAnswer:
        try:
            response = self._client.socks_client.get().request(
                self._method,
                self._url,
                headers=self._headers,
                content=self._body,
                timeout=self._timeout,
            )
            return _within_limit(
                HttpAnswer(response.status_code, response.content, response.headers)
            )
        except httpx.TimeoutException:
            raise TimeoutError from None
        except httpx.HTTPError as error:
            raise NoAnswer(type(error).__name__) from None


@lru_cache(maxsize=64)
def _url_of(base: SplitResult, path: str) -> str:
    return (base._replace(path=base.path.rstrip("/") + path) if path else base).geturl()


def _within_limit(answer: HttpAnswer) -> HttpAnswer:
    if len(answer.body) > MAX_ANSWER:
        raise NoAnswer(f"an answer of over {MAX_ANSWER:,} bytes")
    return answer


def _from_urllib3(error: Exception) -> Exception:
    errors = urllib3.exceptions
    if isinstance(error, errors.MaxRetryError) and error.reason:
        error = error.reason
    if isinstance(error, errors.SSLError) and isinstance(error.args[0], ssl.CertificateError):
        return NotSent(type(error.args[0]).__name__)
    if isinstance(error, errors.ConnectTimeoutError):  # which a refused connection is too
        return NotSent(type(error).__name__)
    if isinstance(error, errors.TimeoutError):
        return TimeoutError()
    return NoAnswer(type(error).__name__)


def _socket_options() -> list[tuple[int, int, int]]:
    """urllib3 keeps an idle connection for good, and a NAT would forget it without a word."""
    options = [
        (socket.IPPROTO_TCP, socket.TCP_NODELAY, 1),
        (socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1),
    ]
    if hasattr(socket, "TCP_KEEPIDLE"):
        options.append((socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, 30))
    return options


def _proxy_for(url: SplitResult) -> str | None:
    proxies = getproxies()
    proxy = proxies.get(url.scheme) or proxies.get("all")
    exempt = {host.strip() for host in proxies.get("no", "").split(",")}
    if not proxy or exempt & {"*", url.hostname} or proxy_bypass(url.netloc):
        return None
    return proxy if "://" in proxy else f"http://{proxy}"


def _basic(url: SplitResult) -> str:
    credentials = f"{unquote(url.username or '')}:{unquote(url.password or '')}"
    return f"Basic {b64encode(credentials.encode()).decode()}"
