"""What a test's buyer needs to keep channels and to sign in, with the SDK's client and no chain."""

from collections.abc import Callable
from typing import Any

from eth_account.messages import encode_defunct
from eth_account.signers.local import LocalAccount
from x402.mechanisms.evm.batch_settlement.client import BatchSettlementEvmScheme
from x402.mechanisms.evm.signers import EthAccountSigner
from x402.schemas import PaymentRequiredContext, SettleResponse
from x402.schemas.hooks import PaymentRequiredHeadersResult

from .signing import Client, with_evm_schemes

Funds = tuple[int, int]  # a channel's balance, and what has been claimed of it


class PlayWallet(EthAccountSigner):
    """The SDK's client recovers a channel only if its signer can read the escrow.

    This one reads `funds_in`, or without that, takes the seller's last word.
    """

    def __init__(
        self, account: LocalAccount, funds_in: Callable[[str], Funds] | None, uses_channels: bool
    ) -> None:
        super().__init__(account)
        self._key, self._funds_in, self._uses_channels = account, funds_in, uses_channels
        self._stated: dict[str, Funds] = {}
        self.channels = BatchSettlementEvmScheme(self)

    def equip(self, client: Client) -> Client:
        """All clients that it equips share its channels."""
        with_evm_schemes(client, self._key)
        if self._uses_channels:
            client.register("eip155:*", self.channels)
        client.on_payment_response(
            lambda seen: self.note(seen.settle_response, seen.payment_required)
        )
        return client

    def note(self, receipt: SettleResponse | None, required: Any) -> None:
        """Keeps what a receipt or a 402 says of a channel."""
        extras = [offer.extra for offer in required.accepts] if required else []
        for extra in [*extras, receipt.extra if receipt else None]:
            if state := (extra or {}).get("channelState"):
                funds = int(state["balance"]), int(state["totalClaimed"])
                self._stated[state["channelId"].lower()] = funds

    def read_contract(self, address: str, abi: Any, function: str, *args: Any) -> Funds:
        if function != "channels":
            raise LookupError(f"a test's buyer cannot read {function}")
        channel = args[0].lower()
        return self._funds_in(channel) if self._funds_in else self._stated.get(channel, (0, 0))

    def sign_in(self, context: PaymentRequiredContext) -> PaymentRequiredHeadersResult | None:
        """For whatever origin the 402 names, since a test's app may have production's settings."""
        offered = (getattr(context.payment_required, "extensions", None) or {}).get(
            "sign-in-with-x", {}
        )
        chains = [
            chain for chain in offered.get("supportedChains", ()) if chain["type"] == "eip191"
        ]
        if not chains:
            return None
        from x402.extensions import sign_in_with_x as siwx  # slow to load

        terms = offered["info"] | chains[0]
        message = encode_defunct(text=siwx.create_siwx_message(terms, self.address))
        signature = self._key.sign_message(message).signature.to_0x_hex()
        proof = siwx.SIWxPayload.model_validate(
            terms | {"address": self.address, "signature": signature}
        )
        return PaymentRequiredHeadersResult(
            headers={"SIGN-IN-WITH-X": siwx.encode_siwx_header(proof)}
        )
