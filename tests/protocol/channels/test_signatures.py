import random
import subprocess
import sys

import pytest
from eth_account import Account
from eth_keys.backends.native import ecdsa
from web3.exceptions import ContractLogicError
from x402.mechanisms.evm.batch_settlement import (
    BATCH_SETTLEMENT_ADDRESS,
    ChannelConfig,
    compute_channel_id,
)
from x402.mechanisms.evm.batch_settlement.client import sign_voucher
from x402.mechanisms.evm.signers import EthAccountSigner

from x402_pricing.protocol.channels import signatures
from x402_pricing.protocol.channels.signatures import channel_id, signer_of, voucher_digest

from ...support.chain import NETWORK, escrow_terms
from ...support.chain.channels import (
    CURVE_ORDER,
    SignedChannel,
    channel_offer,
    facilitator_request,
    respellings,
)

ADDRESSES = ("payer", "payerAuthorizer", "receiver", "receiverAuthorizer", "token")


@pytest.fixture(params=["as installed", "without coincurve"])
def either_library(request, monkeypatch):
    if request.param == "without coincurve":
        monkeypatch.setitem(sys.modules, "coincurve", None)
    signatures._recovery.cache_clear()
    yield
    signatures._recovery.cache_clear()


def number(rng, bits):
    return rng.choice([0, 1, 2**bits - 1, rng.getrandbits(bits), rng.getrandbits(20)])


def any_config(rng):
    config = {name: f"0x{number(rng, 160):040{rng.choice('xX')}}" for name in ADDRESSES}
    return config | {"withdrawDelay": number(rng, 40), "salt": f"0x{number(rng, 256):064x}"}


def test_ids_and_signers_are_the_sdks(either_library):
    rng = random.Random(1)
    for _ in range(60):
        config, network = any_config(rng), f"eip155:{rng.choice([1, 8453, 84532, 2**40])}"
        channel = channel_id(config, network)
        assert channel == compute_channel_id(ChannelConfig.from_dict(config), network)
        account, ceiling = Account.from_key(rng.randbytes(32)), number(rng, 128)
        signed = sign_voucher(EthAccountSigner(account), channel, str(ceiling), network).signature
        wallet = account.address.lower()
        assert signer_of(voucher_digest(channel, ceiling, network), signed) == wallet
        assert signer_of(voucher_digest(channel, ceiling ^ 1, network), signed) != wallet
        assert signer_of(voucher_digest(channel, ceiling, "eip155:2"), signed) != wallet


def test_ids_and_digests_are_the_escrows(chain):
    assert signatures.ESCROW == BATCH_SETTLEMENT_ADDRESS
    rng = random.Random(2)
    for _ in range(20):
        config, ceiling = any_config(rng), number(rng, 128)
        channel = channel_id(config, NETWORK)
        assert channel == "0x" + chain.escrow.getChannelId(escrow_terms(config)).call().hex()
        on_chain = chain.escrow.getVoucherDigest(channel, ceiling).call()
        assert voucher_digest(channel, ceiling, NETWORK) == on_chain


def test_a_signature_is_taken_only_if_the_escrow_pays_for_it(chain, either_library):
    offer = channel_offer(chain.facilitator("/supported", None))
    channel = SignedChannel(chain.new_buyer(1000), offer)
    chain.facilitator("/settle", facilitator_request(channel.deposit(1000, 1), offer))

    def escrow_takes(ceiling, signature):
        row = ((escrow_terms(channel.config), ceiling), bytes.fromhex(signature[2:]), ceiling)
        try:
            chain.escrow.claim([row]).call({"from": offer["payTo"]})
        except ContractLogicError:
            return False
        return True

    rng, wallet = random.Random(3), channel.account.address.lower()
    for ceiling in rng.sample(range(1, 1000), 4):
        good = channel.voucher(ceiling)["voucher"]["signature"]
        flipped = f"0x{int(good, 16) ^ 1 << rng.randrange(520):0130x}"
        forms = [good, flipped, good[:-2], good + "00", *respellings(good).values()]
        digest = voucher_digest(channel.id, ceiling, NETWORK)
        ours = [signer_of(digest, form) == wallet for form in forms]
        assert ours == [escrow_takes(ceiling, form) for form in forms] == [True] + [False] * 8


def test_what_no_key_signed_has_no_signer(either_library):
    digest = (5).to_bytes(32)
    x, y = ecdsa.fast_multiply(ecdsa.G, 5)
    pairs = [(0, 1), (1, 0), (CURVE_ORDER, 1), (1, CURVE_ORDER // 2 + 1), (5, 1)]  # 5 is no x
    forms = [f"0x{r:064x}{s:064x}1b" for r, s in pairs]
    at_infinity = f"0x{x:064x}{1:064x}{27 + y % 2:02x}"
    for form in [*forms, at_infinity, None, 5, "", "0x", "0x" + "zz" * 65, "11" * 66, b"1" * 132]:
        assert signer_of(digest, form) is None, form


@pytest.mark.parametrize(
    "change",
    [
        {"payer": None},
        {"payer": "11" * 21},
        {"token": "0x" + "11" * 19},
        {"token": "0x" + "11" * 19 + "  "},
        {"receiver": "0x" + "11" * 19 + "1\n"},
        {"salt": "0x1"},
        {"salt": 0},
        *({"withdrawDelay": delay} for delay in ("900", 900.0, True, -1, 2**40)),
    ],
    ids=str,
)
def test_a_malformed_config_has_no_id(change):
    with pytest.raises(ValueError, match="expected"):
        channel_id(any_config(random.Random(4)) | change, NETWORK)


@pytest.mark.parametrize("ceiling", [-1, 2**128, "1"])
def test_a_ceiling_must_fit_the_escrow(ceiling):
    with pytest.raises(ValueError, match="128 bits"):
        voucher_digest("0x" + "11" * 32, ceiling, NETWORK)


def test_it_loads_nothing_heavy():
    code = f"import sys, {signatures.__name__}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert {"web3", "eth_account", "coincurve"}.isdisjoint(loaded)
