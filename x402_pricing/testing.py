"""For testing your own paid routes offline: a sandbox facilitator, and a buyer who signs with the official client."""

import io
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace
from typing import Any

from eth_account import Account
from x402 import x402Client, x402ClientSync
from x402.http import (
    decode_payment_required_header,
    decode_payment_response_header,
    encode_payment_signature_header,
    x402HTTPClient,
    x402HTTPClientSync,
)
from x402.http.clients.httpx import x402AsyncTransport
from x402.mechanisms.evm.batch_settlement.client import RefundOptions
from x402.schemas import PaymentRequired

from .errors import excerpt
from .protocol.facilitator.sandbox import Sandbox
from .protocol.mcp import PAYMENT
from .protocol.schemes.play_wallet import PlayWallet
from .protocol.schemes.signing import with_evm_schemes
from .values.money import Money

__all__ = ["Buyer", "Sandbox"]


class Buyer:
    """A new EVM wallet that pays with the official client. Unlike a stock client, it has no cap on a payment.

    It pays over a channel when a 402 offers one first, and signs in when a 402 offers that.

    Args:
        sandbox: The sandbox in which the wallet is funded. Leave it out for `facilitator="sandbox"`,
            where every wallet has $100.
        balance: The dollars that it gets in `sandbox`.
        channels: With `False`, it pays as a client that has not registered `batch-settlement` does.

    Attributes:
        address: The wallet's address.
    """

    def __init__(
        self, sandbox: Sandbox | None = None, balance: Money = "$100", *, channels: bool = True
    ) -> None:
        self._account = Account.create()
        self.address: str = self._account.address
        self._client = with_evm_schemes(x402ClientSync(), self._account)
        self._wallet = PlayWallet(self._account, sandbox._funds_in if sandbox else None, channels)
        self._http = x402HTTPClientSync(self._wallet.equip(x402ClientSync()))
        self._http.on_payment_required(self._wallet.sign_in)
        if sandbox:
            sandbox.fund(self.address, balance)

    def sign(self, response: Any) -> dict[str, Any]:
        """The header that pays a 402, or the `_meta` that pays an MCP tool's challenge.

        It never pays over a channel, since that needs the receipt of the last payment.

        Args:
            response: The 402, from any HTTP client, or the result of the unpaid call of a tool.

        Raises:
            ValueError: It asks for no payment.
        """
        if hasattr(response, "structured_content"):
            return self._sign_for_tool(response)
        payload = self._client.create_payment_payload(_payment_required(response))
        return {"PAYMENT-SIGNATURE": encode_payment_signature_header(payload)}

    def _sign_for_tool(self, result: Any) -> dict[str, Any]:
        text = getattr(result.content[0], "text", "") if result.content else ""
        try:
            required = PaymentRequired.model_validate_json(text)
        except ValueError:
            raise ValueError(f"this result asks for no payment: {excerpt(text, 200)}") from None
        payload = self._client.create_payment_payload(required)
        return {PAYMENT: payload.model_dump(by_alias=True, exclude_none=True)}

    def request(
        self,
        client: Any,
        method: str,
        url: str,
        headers: Mapping[str, str] | None = None,
        **options: Any,
    ) -> Any:
        """Send a request, and if the answer is a 402, send it again with a payment. Gives the last response.

        As the official client does, it first tries a sign-in if one is offered, and pays once more
        if the seller corrects its channel's total.

        Args:
            client: A sync client: Flask's or Starlette's test client, or one of httpx or requests.
                For an async one, use `transport`.
            method: Such as `"GET"`.
            url: A path or a URL, as the client takes it.
            headers: Headers for every request.
            **options: The client's own arguments, such as `json`, `data` or `files`. A file or a
                stream among them is sent each time.
        """
        send = _sender(client, method, url, headers, options)
        response = send({})
        if response.status_code != 402:
            return response
        required = _payment_required(response)
        if sign_in := self._http.handle_payment_required(required, url):
            response = send(sign_in)
            if response.status_code != 402 or not required.accepts:
                return response
        for _ in range(2):
            payload = self._http.create_payment_payload(required)
            response = send(self._http.encode_payment_signature_header(payload))
            status, header = response.status_code, response.headers.get
            if not self._http.process_payment_result(payload, header, status).recovered:
                break
        return response

    def refund(self, client: Any, url: str) -> Any:
        """Ask a seller to give back what is unspent in this wallet's channel. Gives its response.

        Args:
            client: A sync client, as for `request`.
            url: A path or a URL at which a GET is offered the channel. Its handler does not run.

        Raises:
            RuntimeError: There is nothing to give back, or the seller refused.
        """
        send, responses = _sender(client, "GET", url, None, {}), []

        def fetch(_url: str, headers: dict[str, str]) -> Any:
            response = send(headers)
            responses.append(response)
            if receipt := response.headers.get("payment-response"):
                self._wallet.note(decode_payment_response_header(receipt), None)
            elif response.status_code == 402:
                self._wallet.note(None, _payment_required(response))
            return SimpleNamespace(status=response.status_code, header=response.headers.get)

        self._wallet.channels.refund(url, RefundOptions(fetch=fetch))
        return responses[-1]

    def transport(self, inner: Any = None) -> x402AsyncTransport:
        """The official paying transport, for an `httpx.AsyncClient`.

        Args:
            inner: The transport that carries the requests, such as `httpx.ASGITransport(app)`. By
                default they go over the network.
        """
        http = x402HTTPClient(self._wallet.equip(x402Client()))
        return x402AsyncTransport(http.on_payment_required(self._wallet.sign_in), inner)


def _payment_required(response: Any) -> Any:
    header = response.headers.get("payment-required")
    if header is None:
        raise ValueError(f"this response (status {response.status_code}) asks for no payment")
    return decode_payment_required_header(header)


def _sender(
    client: Any, method: str, url: str, headers: Mapping[str, str] | None, options: dict[str, Any]
) -> Callable[[Mapping[str, str]], Any]:
    """Sends the same request as often as it is called, with more headers."""
    if hasattr(client, "aclose"):
        raise TypeError("this client is async; give it transport=buyer.transport(...) instead")
    if hasattr(client, "generic"):
        raise TypeError(
            "Django's test client goes round the middleware; use httpx.Client("
            'transport=httpx.WSGITransport(application), base_url="http://localhost")'
        )
    call = (
        partial(client.open, url, method=method)
        if hasattr(client, "open")
        else partial(client.request, method, url)
    )

    def send(more: Mapping[str, str]) -> Any:
        nonlocal options
        now, options = _twice(options)
        return call(headers={**dict(headers or {}), **more} if more else headers, **now)

    return send


def _twice(value: Any) -> tuple[Any, Any]:
    """An argument for each of two requests. A client uses up the files and streams that it sends."""
    kind: Any = type(value)
    if hasattr(value, "stream") and hasattr(value, "filename"):  # Werkzeug's FileStorage
        first, second = _twice(value.stream)
        like_it = partial(kind, filename=value.filename, name=value.name, headers=value.headers)
        return like_it(first), like_it(second)
    if hasattr(value, "read"):
        return _file_twice(value)
    if isinstance(value, Iterator):
        chunks = list(value)
        return iter(chunks), iter(chunks)
    if kind in (list, tuple):
        pairs = [_twice(item) for item in value]
        return kind(first for first, _ in pairs), kind(second for _, second in pairs)
    if kind is dict or (isinstance(value, dict) and hasattr(value, "lists")):  # or a MultiDict
        first, second = _twice(list(value.items() if kind is dict else value.items(multi=True)))
        return kind(first), kind(second)
    return value, value


def _file_twice(file: Any) -> tuple[Any, Any]:
    if not (hasattr(file, "seekable") and file.seekable()):
        content = file.read()
        return _copy_of(file, content), _copy_of(file, content)
    # Some clients send a file from its start, and others from where it stands.
    position = file.tell()
    file.seek(0)
    copy = _copy_of(file, file.read())
    file.seek(position)
    copy.seek(position)
    return file, copy


def _copy_of(file: Any, content: str | bytes) -> Any:
    copy: Any = io.StringIO(content) if isinstance(content, str) else io.BytesIO(content)
    if hasattr(file, "name"):
        copy.name = file.name
    return copy


@contextmanager
def _sandbox_for_every_app() -> Iterator[Sandbox]:
    """For the pytest fixtures. A buyer alone has no need to load the shop."""
    from .protocol.facilitator.sandbox import AnyNetworkSandbox
    from .shop.handle import selling_through

    sandbox = AnyNetworkSandbox()
    with selling_through(sandbox):
        yield sandbox
