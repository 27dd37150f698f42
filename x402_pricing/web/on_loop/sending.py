"""A request on an event loop, over aiohttp's connections and with its parser.

`ClientSession.request` would do, but it makes a task and some fifty objects for each call, which
in the benchmark is a fifth of a payment's time. So the request is written here.
"""

import asyncio
import ssl
from base64 import b64encode
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import aiohttp
from aiohttp.http import HttpProcessingError
from yarl import URL

from ...values.structs import Struct

MAX_REDIRECTS = 5
NOT_SENT = (aiohttp.ClientConnectorError, aiohttp.ClientHttpProxyError)
FAILURES = (aiohttp.ClientError, aiohttp.EofStream, HttpProcessingError, OSError, ValueError)
_NO_LIMIT = aiohttp.ClientTimeout()
_ONLY_FOR_ITS_ORIGIN = ("authorization", "cookie", "host")


class HttpAnswer(NamedTuple):
    status: int
    body: bytes
    headers: Mapping[str, str]  # by a name in any case


class Sent(Struct):
    url: str
    headers: Mapping[str, str]  # by their names in lower case
    body: bytes | None  # None for a GET
    tls: ssl.SSLContext
    proxy: str | None
    most: int  # bytes of the answer, beyond which reading stops


async def send(sent: Sent, session: aiohttp.ClientSession) -> HttpAnswer:
    """It follows redirects, and never sends anything twice. Raises one of `FAILURES`."""
    assert session.connector
    for _ in range(MAX_REDIRECTS):
        target, path, usual = _target(sent.url, sent.tls, sent.proxy)
        request = _as_bytes(path, {**usual, **sent.headers}, sent.body)
        connection = await session.connector.connect(target, [], _NO_LIMIT)
        try:
            protocol, transport = connection.protocol, connection.transport
            if protocol is None or transport is None:
                raise aiohttp.ServerDisconnectedError
            protocol.set_response_params(read_until_eof=True)
            transport.write(request)
            head, content = await protocol.read()
            while head.code < 200:
                head, content = await protocol.read()
            body = content.read_nowait()
            while not content.at_eof() and len(body) <= sent.most:
                body += await content.readany()
        except BaseException:
            connection.close()
            raise
        connection.release()  # which closes one that is not fit for another request
        if head.code not in (301, 302, 303, 307, 308) or "location" not in head.headers:
            return HttpAnswer(head.code, body, head.headers)
        sent = _redirected(sent, head.code, head.headers["location"])
    raise aiohttp.TooManyRedirects(target.request_info, ())


@lru_cache(maxsize=64)
def _target(
    url: str, tls: ssl.SSLContext, proxy: str | None
) -> tuple[aiohttp.ClientRequest, str, dict[str, str]]:
    """What the connector goes by, the path to ask for, and the headers of every request there."""
    address, via = URL(url), URL(proxy) if proxy else None
    if address.scheme not in ("http", "https"):
        raise aiohttp.InvalidURL(address)
    loop = asyncio.get_running_loop()
    target = aiohttp.ClientRequest("GET", address, ssl=tls, proxy=via, loop=loop)
    headers = {"host": target.headers["host"], "accept": "*/*", "accept-encoding": "gzip, deflate"}
    if via is None or target.is_ssl():
        return target, address.raw_path_qs, headers
    if via.user:
        credentials = f"{via.user}:{via.password or ''}".encode()
        headers["proxy-authorization"] = f"Basic {b64encode(credentials).decode()}"
    return target, f"{address.origin()}{address.raw_path_qs}", headers


def _as_bytes(path: str, headers: dict[str, str], body: bytes | None) -> bytes:
    if body is not None:
        headers["content-length"] = str(len(body))
    lines = [
        f"{'GET' if body is None else 'POST'} {path} HTTP/1.1",
        *map(": ".join, headers.items()),
    ]
    if "\n" in (text := "".join(lines)) or "\r" in text:
        raise ValueError("a header has a line break in it")
    return "\r\n".join([*lines, "", ""]).encode() + (body or b"")


def _redirected(sent: Sent, status: int, location: str) -> Sent:
    left = URL(sent.url)
    reached, headers = left.join(URL(location)), sent.headers
    if reached.origin() != left.origin():
        headers = {name: headers[name] for name in headers if name not in _ONLY_FOR_ITS_ORIGIN}
    return sent._replace(
        url=str(reached), headers=headers, body=sent.body if status > 303 else None
    )
