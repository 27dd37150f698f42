"""For testing your own paid routes offline: a sandbox facilitator, and a buyer who signs with the official client."""

from collections.abc import Mapping
from functools import partial
from typing import Any, TypeVar

from eth_account import Account
from x402 import x402Client, x402ClientSync
from x402.http import decode_payment_required_header, encode_payment_signature_header
from x402.http.clients.httpx import x402AsyncTransport
from x402.mechanisms.evm.exact import ExactEvmClientScheme
from x402.mechanisms.evm.upto import UptoEvmClientScheme
from x402.schemas import PaymentRequired

from .errors import excerpt
from .protocol.mcp import PAYMENT
from .protocol.sandbox import Sandbox
from .values.money import Money

__all__ = ["Buyer", "Sandbox"]

_Client = TypeVar("_Client", x402Client, x402ClientSync)


class Buyer:
    """A new wallet, with `balance` in `sandbox`. Unlike a stock client, it has no cap on a payment."""

    def __init__(self, sandbox: Sandbox | None = None, balance: Money = "$100") -> None:
        self._account = Account.create()
        self.address: str = self._account.address
        self._client = self._with_schemes(x402ClientSync())
        if sandbox:
            sandbox.fund(self.address, balance)

    def _with_schemes(self, client: _Client) -> _Client:
        client.register("eip155:*", ExactEvmClientScheme(self._account))
        client.register("eip155:*", UptoEvmClientScheme(self._account))
        client.set_spend_controls(False)
        return client

    def sign(self, response: Any) -> dict[str, Any]:
        """The header that pays a 402, or the `_meta` that pays an MCP tool's challenge."""
        if hasattr(response, "structured_content"):
            return self._sign_for_tool(response)
        header = response.headers.get("payment-required")
        if header is None:
            raise ValueError(f"this response (status {response.status_code}) asks for no payment")
        payload = self._client.create_payment_payload(decode_payment_required_header(header))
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
        """Send a request through a sync client (Flask's, Starlette's, httpx's), and pay if it is asked to."""
        send = (
            partial(client.open, url, method=method)
            if hasattr(client, "open")
            else partial(client.request, method, url)
        )
        response = send(headers=headers, **options)
        if response.status_code != 402:
            return response
        return send(headers={**(headers or {}), **self.sign(response)}, **options)

    def transport(self, inner: Any = None) -> x402AsyncTransport:
        """The official paying transport for an `httpx.AsyncClient`, over `inner` or the network."""
        return x402AsyncTransport(self._with_schemes(x402Client()), inner)
