"""There is no Solana validator here: the transaction is real, and a stand-in facilitator accepts it."""

import base64
import itertools

import pytest
from solders.hash import Hash
from solders.keypair import Keypair
from solders.message import MessageV0
from solders.null_signer import NullSigner
from solders.pubkey import Pubkey
from solders.system_program import transfer
from solders.transaction import VersionedTransaction
from x402.schemas import SettleResponse, SupportedKind, SupportedResponse, VerifyResponse

from x402_pricing import ConfigError

from ...support.servers import eventually
from ...support.shops import SELLER, decoded, edited, reason, terms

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


@pytest.mark.tools_too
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


class WithTwoFeePayers(Accepting):
    """Like the official one, it names another each time it is asked, and pays only as the one required."""

    def __init__(self):
        self.signers = [str(Keypair().pubkey()) for _ in range(2)]
        self.named = itertools.cycle(self.signers)

    def get_supported(self):
        extra = {"feePayer": next(self.named)}
        kind = SupportedKind(x402_version=2, scheme="exact", network=DEVNET, extra=extra)
        return SupportedResponse(kinds=[kind], signers={"solana:*": self.signers})

    async def verify(self, payload, requirements):
        transaction = VersionedTransaction.from_bytes(
            base64.b64decode(payload.payload["transaction"])
        )
        if str(transaction.message.account_keys[0]) != requirements.extra["feePayer"]:
            return VerifyResponse(
                is_valid=False, invalid_reason="invalid_exact_solana_fee_payer_mismatch"
            )
        return await super().verify(payload, requirements)


def test_a_worker_takes_any_fee_payer_of_the_facilitators_and_no_other(sell_on):
    settings = {"network": "solana-devnet", "pay_to": str(WALLET.pubkey())}
    facilitator = WithTwoFeePayers()
    one, other = (
        sell_on("asgi", {"GET /x": "$0.01"}, facilitator=facilitator, **settings) for _ in range(2)
    )
    challenge = one.get("/x")
    assert terms(challenge)["extra"] != terms(other.get("/x"))["extra"]

    def pay(fee_payer):
        address = Pubkey.from_string(fee_payer)
        instruction = transfer(
            {"from_pubkey": BUYER.pubkey(), "to_pubkey": WALLET.pubkey(), "lamports": 1}
        )
        message = MessageV0.try_compile(address, [instruction], [], Hash.new_unique())
        signed = VersionedTransaction(message, [NullSigner(address), BUYER])
        fields = {
            "accepted": terms(challenge) | {"extra": {"feePayer": fee_payer}},
            "payload": {"transaction": base64.b64encode(bytes(signed)).decode()},
        }
        header = {"PAYMENT-SIGNATURE": challenge.headers["payment-required"]}
        return other.get("/x", headers=edited(header, lambda payment: payment.update(fields)))

    assert pay(terms(challenge)["extra"]["feePayer"]).status_code == 200
    assert pay(str(Keypair().pubkey())).status_code == 402


def test_a_network_needs_a_wallet_that_fits_it(pricing):
    with pytest.raises(ConfigError, match="no wallet address fits solana"):
        pricing(network=["base", "solana"])


def paid_on_solana(shop):
    challenge = shop.get("/x")
    ends = {"from_pubkey": BUYER.pubkey(), "to_pubkey": WALLET.pubkey(), "lamports": 1}
    message = MessageV0.try_compile(FEE_PAYER.pubkey(), [transfer(ends)], [], Hash.new_unique())
    signed = VersionedTransaction(message, [NullSigner(FEE_PAYER.pubkey()), BUYER])
    fields = {
        "accepted": terms(challenge),
        "payload": {"transaction": base64.b64encode(bytes(signed)).decode()},
    }
    header = {"PAYMENT-SIGNATURE": challenge.headers["payment-required"]}
    return shop.get("/x", headers=edited(header, lambda payment: payment.update(fields)))


ON_SOLANA = {"network": "solana-devnet", "pay_to": str(WALLET.pubkey())}


def test_a_slow_handler_is_settled_by_the_blockhashs_life_and_not_by_the_timeout(
    sell_on, monkeypatch
):
    def handler(call):
        eventually(lambda: shop.states == ["settled"])

    monkeypatch.setattr("x402_pricing.protocol.payments._SOLANA_LEAST_LIFE", 10.3)
    shop = sell_on("asgi", {"GET /x": "$0.01"}, handler, facilitator=Accepting(), **ON_SOLANA)
    assert (paid_on_solana(shop).status_code, shop.ledger[0]["attention"]) == (200, None)
