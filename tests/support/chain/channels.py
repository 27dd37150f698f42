"""A channel's payloads, signed one by one, for tests that no well-behaved client could make."""

from eth_account import Account
from x402.mechanisms.evm.batch_settlement import client, compute_channel_id
from x402.mechanisms.evm.signers import EthAccountSigner
from x402.schemas import PaymentRequirements

from . import NETWORK, USDC

CURVE_ORDER = 0xFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFEBAAEDCE6AF48A03BBFD25E8CD0364141


def channel_offer(supported, pay_to=None, **extra):
    """What a seller would put in `accepts`, given a facilitator's answer to /supported."""
    [kind] = (
        kind
        for kind in supported["kinds"]
        if (kind["scheme"], kind["network"]) == ("batch-settlement", NETWORK)
    )
    terms = {"name": "USDC", "version": "2", "withdrawDelay": 900}
    return {
        "scheme": "batch-settlement",
        "network": NETWORK,
        "amount": "1000",
        "asset": USDC,
        "payTo": pay_to or Account.create().address,
        "maxTimeoutSeconds": 300,
        "extra": terms | {"receiverAuthorizer": kind["extra"]["receiverAuthorizer"]} | extra,
    }


def facilitator_request(payload, offer):
    """The body of a /verify or a /settle. Its `paymentPayload` is what a buyer's header holds."""
    return {
        "x402Version": 2,
        "paymentPayload": {"x402Version": 2, "accepted": offer, "payload": payload},
        "paymentRequirements": offer,
    }


def respellings(signature):
    """Other forms of a signature that give the same signer, none of which the escrow takes."""
    raw = bytes.fromhex(signature[2:])
    r, s, v = raw[:32], int.from_bytes(raw[32:64]), raw[64]
    forms = {
        "v of 0 or 1": raw[:64] + bytes([v - 27]),
        "v with a chain id": raw[:64] + bytes([v + 10]),
        "high s": r + (CURVE_ORDER - s).to_bytes(32) + bytes([55 - v]),
        "compact": r + (s | (v - 27) << 255).to_bytes(32),
        "padded v": raw[:64] + bytes([0, v]),
    }
    return {name: f"0x{form.hex()}" for name, form in forms.items()}


class SignedChannel:
    """One wallet's channel under an entry of `accepts`. `total` is a voucher's, in units.

    `options` are those of the stock client, such as `salt` and `payer_authorizer`.
    """

    def __init__(self, account, offer, **options):
        self.account, self.offer = account, offer
        self._signer = EthAccountSigner(account)
        self._terms = PaymentRequirements.model_validate(offer)
        options = client.BatchSettlementEvmSchemeOptions(**options)
        scheme = client.BatchSettlementEvmScheme(account, options)
        self._config = scheme.build_channel_config(self._terms)
        self.config = self._config.to_dict()
        self.id = compute_channel_id(self._config, offer["network"])

    def deposit(self, amount, total):
        return client.create_batch_settlement_eip3009_deposit_payload(
            self._signer, self._terms, self._config, str(amount), str(total)
        ).to_dict()

    def voucher(self, total):
        voucher = client.sign_voucher(self._signer, self.id, str(total), self.offer["network"])
        return {"type": "voucher", "channelConfig": dict(self.config), "voucher": voucher.to_dict()}

    def refund(self, total, **more):
        return self.voucher(total) | {"type": "refund"} | more

    def row(self, total, claimed=None):
        """One of a claim's `claims`."""
        return {
            "voucher": {"channel": self.config, "maxClaimableAmount": str(total)},
            "signature": self.voucher(total)["voucher"]["signature"],
            "totalClaimed": str(total if claimed is None else claimed),
        }

    def sweep(self):
        return {"type": "settle", "receiver": self.offer["payTo"], "token": self.offer["asset"]}
