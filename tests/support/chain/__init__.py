"""A loopback EVM (chain id 84532) and the official x402 facilitator in front of it.

with local_chain() as chain:
    buyer = chain.new_buyer(5_000_000)
    ...  # point the resource server at chain.facilitator_url
    chain.balance(buyer.address)
"""

import asyncio
import json
import threading
from contextlib import contextmanager
from functools import cache, partial
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from types import SimpleNamespace

import vyper
from eth_account import Account
from web3 import Web3
from x402 import x402Facilitator
from x402.interfaces import FacilitatorExtension
from x402.mechanisms.evm import constants as c
from x402.mechanisms.evm.batch_settlement import ChannelConfig
from x402.mechanisms.evm.batch_settlement import constants as batch
from x402.mechanisms.evm.batch_settlement.abi import BATCH_SETTLEMENT_ABI
from x402.mechanisms.evm.batch_settlement.authorizer_signer import LocalAuthorizerSigner
from x402.mechanisms.evm.batch_settlement.facilitator import BatchSettlementEvmFacilitator
from x402.mechanisms.evm.batch_settlement.facilitator.utils import to_contract_channel_config
from x402.mechanisms.evm.exact import register_exact_evm_facilitator
from x402.mechanisms.evm.signers import FacilitatorWeb3Signer
from x402.mechanisms.evm.upto import UptoEvmFacilitatorScheme
from x402.schemas.helpers import parse_payment_payload, parse_payment_requirements

from x402_pricing.testing import Buyer

from .evm import Evm

CHAIN_ID = 84532
NETWORK = f"eip155:{CHAIN_ID}"
USDC = "0x036CbD53842c5426634e7929541eC2318f3dCF7e"
CONTRACTS = {
    USDC: "usdc",
    c.MULTICALL3_ADDRESS: "multicall",
    c.PERMIT2_ADDRESS: "permit2",
    c.X402_UPTO_PERMIT2_PROXY_ADDRESS: "upto_proxy",
}
# Slow to compile, so a chain gets them only when it is asked about them.
CHANNEL_CONTRACTS = {
    batch.BATCH_SETTLEMENT_ADDRESS: "channel_escrow",
    batch.ERC3009_DEPOSIT_COLLECTOR_ADDRESS: "deposit_collector",
}


@cache
def compiled(name):
    source = (Path(__file__).parent / "contracts" / f"{name}.vy").read_text()
    return vyper.compile_code(source, output_formats=["abi", "bytecode_runtime"])


def _code_of(name):
    return compiled(name)["bytecode_runtime"]


class _Server(ThreadingHTTPServer):
    request_queue_size = 256


@contextmanager
def serve_json(handle):
    """Serve handle(path, body) -> dict on a free loopback port; yield the URL."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers.get("content-length", 0)))
            try:
                status, reply = 200, handle(self.path, json.loads(body or "null"))
            except Exception as error:
                status, reply = 400, {"error": repr(error)}
            self.send_response(status)
            self.send_header("content-type", "application/json")
            self.end_headers()
            self.wfile.write(json.dumps(reply).encode())

        do_GET = do_POST

        def log_message(self, *_):
            pass

    with _Server(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def facilitator_handler(rpc_url):
    signer = FacilitatorWeb3Signer(  # the default gas limit is too low to claim many channels
        Account.create().key.hex(), rpc_url, confirmation_timeout_seconds=5, gas_limit=10_000_000
    )
    authorizer = LocalAuthorizerSigner(Account.create())
    facilitator = x402Facilitator()
    register_exact_evm_facilitator(facilitator, signer, NETWORK)
    facilitator.register([NETWORK], UptoEvmFacilitatorScheme(signer))
    facilitator.register([NETWORK], BatchSettlementEvmFacilitator(signer, authorizer))
    facilitator.register_extension(FacilitatorExtension("eip2612GasSponsoring"))
    one_at_a_time = threading.Lock()  # there is no mempool, so nonces must arrive in order

    def handle(path, body):
        if path == "/supported":
            result = facilitator.get_supported()
        else:
            action = {"/verify": facilitator.verify, "/settle": facilitator.settle}[path]
            payload = parse_payment_payload(body["paymentPayload"])
            required = parse_payment_requirements(payload.x402_version, body["paymentRequirements"])
            handle.calls.append((path, payload.payload.get("type")))
            with one_at_a_time:
                result = asyncio.run(action(payload, required))
        return result.model_dump(mode="json", by_alias=True, exclude_none=True)

    handle.calls = []  # such as ("/settle", "claim"); only a channel's payloads have a type
    return handle


class Chain:
    def __init__(self, evm, rpc_url, facilitator, facilitator_url):
        self.evm, self.facilitator = evm, facilitator
        self.rpc_url, self.facilitator_url = rpc_url, facilitator_url
        self.w3 = Web3(Web3.HTTPProvider(rpc_url))
        for address, name in CONTRACTS.items():
            self.set_code(address, _code_of(name))
        for address, name in CHANNEL_CONTRACTS.items():
            evm.on_first_use[address] = partial(_code_of, name)
        escrow = self.w3.eth.contract(batch.BATCH_SETTLEMENT_ADDRESS, abi=BATCH_SETTLEMENT_ABI)
        self.escrow = escrow.functions
        self.usdc = self.w3.eth.contract(USDC, abi=compiled("usdc")["abi"]).functions

    def set_code(self, address, code):
        self.w3.manager.request_blocking("anvil_setCode", [address, code])

    def send(self, account, call):
        nonce = self.w3.eth.get_transaction_count(account.address)
        tx = call.build_transaction({"nonce": nonce, "gas": 200_000, "gasPrice": 0})
        tx_hash = self.w3.eth.send_raw_transaction(account.sign_transaction(tx).raw_transaction)
        assert self.w3.eth.wait_for_transaction_receipt(tx_hash, 5)["status"] == 1

    def new_buyer(self, amount, approve_permit2=True):
        return self.buyer(amount, approve_permit2).account

    def buyer(self, amount, approve_permit2=True):
        """A `Buyer` who signs with the official clients, and whose money is on this chain."""
        buyer = Buyer()
        account = buyer.account = buyer._account
        self.send(account, self.usdc.mint(account.address, amount))
        if approve_permit2:
            self.send(account, self.usdc.approve(c.PERMIT2_ADDRESS, 2**256 - 1))
        return buyer

    def cancel(self, buyer, payload):
        """As a buyer who takes a signed payment back."""
        if "permit2Authorization" in payload:
            nonce = int(payload["permit2Authorization"]["nonce"], 0)
            permit2 = self.w3.eth.contract(c.PERMIT2_ADDRESS, abi=compiled("permit2")["abi"])
            call = permit2.functions.invalidateUnorderedNonces(nonce >> 8, 1 << (nonce & 255))
            return self.send(buyer, call)
        nonce = payload["authorization"]["nonce"]
        fields = [{"name": "authorizer", "type": "address"}, {"name": "nonce", "type": "bytes32"}]
        message = {"authorizer": buyer.address, "nonce": nonce}
        signature = self.sign(buyer, {"CancelAuthorization": fields}, message)
        return self.send(buyer, self.usdc.cancelAuthorization(buyer.address, nonce, *signature))

    def sign(self, account, types, message):
        domain = {"name": "USDC", "version": "2", "chainId": CHAIN_ID, "verifyingContract": USDC}
        signed = account.sign_typed_data(domain, types, message)
        return signed.v, signed.r.to_bytes(32), signed.s.to_bytes(32)

    def balance(self, address):
        return self.usdc.balanceOf(address).call()

    def channel(self, config):
        """What the escrow knows of a channel; `config` is a payload's `channelConfig`."""
        channel_id = self.escrow.getChannelId(escrow_terms(config)).call()
        balance, claimed = self.escrow.channels(channel_id).call()
        withdrawing, since = self.escrow.pendingWithdrawals(channel_id).call()
        return SimpleNamespace(
            balance=balance, claimed=claimed, withdrawing=withdrawing, withdrawing_since=since
        )

    def refund(self, seller, config):
        """As a seller whose own wallet gives back all that is unclaimed."""
        self.send(seller, self.escrow.refund(escrow_terms(config), 2**128 - 1))

    def start_withdrawal(self, buyer, config, amount=None):
        """As a buyer who asks the escrow for money back: by default, all that is unclaimed."""
        state = self.channel(config)
        amount = state.balance - state.claimed if amount is None else amount
        self.send(buyer, self.escrow.initiateWithdraw(escrow_terms(config), amount))

    def finish_withdrawal(self, buyer, config):
        """The delay has passed for this one transaction, so later payments have not expired."""
        due = self.channel(config).withdrawing_since + config["withdrawDelay"]
        self.evm.time_of_sender[buyer.address] = due
        try:
            self.send(buyer, self.escrow.finalizeWithdraw(escrow_terms(config)))
        finally:
            del self.evm.time_of_sender[buyer.address]


def escrow_terms(config):
    return to_contract_channel_config(ChannelConfig.from_dict(config))


@contextmanager
def local_chain():
    evm = Evm(CHAIN_ID)
    with (
        serve_json(lambda _path, body: evm.handle(body)) as rpc_url,
        serve_json(facilitator := facilitator_handler(rpc_url)) as url,
    ):
        yield Chain(evm, rpc_url, facilitator, url)
