"""There is no Solana validator here: the transaction is real, and a stand-in facilitator accepts it."""

import base64

import pytest
from solders.hash import Hash
from solders.keypair import Keypair
from solders.message import MessageV0
from solders.null_signer import NullSigner
from solders.system_program import transfer
from solders.transaction import VersionedTransaction
from x402.schemas import SettleResponse, SupportedKind, SupportedResponse, VerifyResponse

from x402_pricing import ConfigError

from ..support.shops import SELLER, decoded, edited, reason

DEVNET = "solana:EtWTRABZaYq6iMfeYKouRu166VU2xqa1"
FEE_PAYER, WALLET, BUYER = Keypair(), Keypair(), Keypair()


class Accepting:
    def get_supported(self):
        networks = {DEVNET: {"feePayer": str(FEE_PAYER.pubkey())}, "eip155:84532": None}
        return SupportedResponse(
            kinds=[
                SupportedKind(x402_version=2, scheme="exact", network=n, extra=e)
                for n, e in networks.items()
            ]
        )

    async def verify(self, payload, requirements):
        return VerifyResponse(is_valid=True, payer=str(BUYER.pubkey()))

    async def settle(self, payload, requirements):
        return SettleResponse(success=True, transaction="signature", network=requirements.network)


def test_solana_beside_an_evm_network(sell):
    wallets = {"base-sepolia": SELLER, "solana-devnet": str(WALLET.pubkey())}
    shop = sell({"GET /x": "$0.01"}, facilitator=Accepting(), network=list(wallets), pay_to=wallets)
    challenge = shop.get("/x").headers["payment-required"]
    accepted = decoded(challenge)["accepts"][1]
    assert (accepted["network"], accepted["amount"], accepted["payTo"]) == (
        DEVNET,
        "10000",
        str(WALLET.pubkey()),
    )
    assert accepted["extra"] == {"feePayer": str(FEE_PAYER.pubkey())}

    instruction = transfer(
        {"from_pubkey": BUYER.pubkey(), "to_pubkey": WALLET.pubkey(), "lamports": 1}
    )
    message = MessageV0.try_compile(FEE_PAYER.pubkey(), [instruction], [], Hash.new_unique())

    def pay(fee_payer):
        inner = {
            "transaction": base64.b64encode(
                bytes(VersionedTransaction(message, [fee_payer, BUYER]))
            ).decode()
        }
        return shop.get(
            "/x",
            headers=edited(
                {"PAYMENT-SIGNATURE": challenge},
                lambda p: p.update(accepted=accepted, payload=inner),
            ),
        )

    assert (pay(NullSigner(FEE_PAYER.pubkey())).status_code, shop.ledger[0]["payer"]) == (
        200,
        str(BUYER.pubkey()),
    )
    assert reason(pay(FEE_PAYER)) == "payment_already_used"


def test_a_network_needs_a_wallet_that_fits_it(pricing):
    with pytest.raises(ConfigError, match="no wallet address fits solana"):
        pricing(network=["base", "solana"])
