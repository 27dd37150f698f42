"""Signing a payment: with the SDK's client, or ourselves where the nonce must not be random, as in a refund."""

from typing import TYPE_CHECKING, TypeVar

from x402.schemas import PaymentPayload, PaymentRequirements

from ..networks import takes_authorizations

if TYPE_CHECKING:
    from eth_account.signers.local import LocalAccount
    from x402 import x402Client, x402ClientSync

Client = TypeVar("Client", "x402Client", "x402ClientSync")


def can_sign(requirements: PaymentRequirements) -> bool:
    """Whether the asset takes EIP-3009 authorizations."""
    extra = requirements.extra
    return takes_authorizations(extra) and {"name", "version"} <= extra.keys()


def sign_transfer(
    account: "LocalAccount", requirements: PaymentRequirements, nonce: str, expires: int
) -> PaymentPayload:
    from x402.mechanisms.evm.types import AUTHORIZATION_TYPES  # it loads web3

    domain = {
        "name": requirements.extra["name"],
        "version": requirements.extra["version"],
        "chainId": int(requirements.network.partition(":")[2]),
        "verifyingContract": requirements.asset,
    }
    terms = {
        "from": account.address,
        "to": requirements.pay_to,
        "value": int(requirements.amount),
        "validAfter": 0,
        "validBefore": expires,
        "nonce": nonce,
    }
    signature = account.sign_typed_data(domain, AUTHORIZATION_TYPES, terms).signature
    authorization = {name: str(value) for name, value in terms.items()}
    return PaymentPayload(
        payload={"authorization": authorization, "signature": signature.to_0x_hex()},
        accepted=requirements,
    )


def with_evm_schemes(client: Client, wallet: "LocalAccount") -> Client:
    """The official client, paying `exact` and `upto` from that wallet. Its own cap is off."""
    from x402.mechanisms.evm.exact import ExactEvmClientScheme
    from x402.mechanisms.evm.signers import EthAccountSigner
    from x402.mechanisms.evm.upto import UptoEvmClientScheme

    signer = EthAccountSigner(wallet)
    client.register("eip155:*", ExactEvmClientScheme(signer))
    client.register("eip155:*", UptoEvmClientScheme(signer))
    client.set_spend_controls(False)
    return client
