"""Just enough Ethereum JSON-RPC over py-evm for the x402 facilitator.

There are no blocks: every request runs at the wall clock against the latest state.
"""

import threading
import time

from eth.constants import BLANK_ROOT_HASH, ZERO_ADDRESS, ZERO_HASH32
from eth.db.atomic import AtomicDB
from eth.vm.execution_context import ExecutionContext
from eth.vm.forks import CancunVM
from eth.vm.spoof import SpoofTransaction
from eth_abi import decode
from eth_utils import encode_hex, keccak, to_bytes

GAS = 30_000_000
TX = CancunVM.get_transaction_builder()


def raw(text):
    return to_bytes(hexstr=text)


class RpcError(Exception):
    pass


class Evm:
    def __init__(self, chain_id):
        self.chain_id, self.db, self.root = chain_id, AtomicDB(), BLANK_ROOT_HASH
        self.receipts, self.lock = {}, threading.Lock()

    def handle(self, request):
        reply = {"jsonrpc": "2.0", "id": request["id"]}
        method = request["method"]
        if not method.startswith(("eth_", "anvil_")) or not hasattr(self, method):
            return reply | {"error": {"code": -32601, "message": f"no method {method}"}}
        try:
            with self.lock:
                return reply | {"result": getattr(self, method)(*request.get("params", []))}
        except RpcError as error:
            return reply | {"error": error.args[0]}
        except Exception as error:
            return reply | {"error": {"code": -32000, "message": repr(error)}}

    def _state(self):
        context = ExecutionContext(
            coinbase=ZERO_ADDRESS,
            timestamp=int(time.time()),
            block_number=len(self.receipts) + 1,
            difficulty=0,
            mix_hash=ZERO_HASH32,
            gas_limit=GAS,
            prev_hashes=(),
            chain_id=self.chain_id,
            base_fee_per_gas=0,
            excess_blob_gas=0,
        )
        return CancunVM.get_state_class()(self.db, context, self.root)

    def _commit(self, state):
        state.persist()
        self.root = state.state_root

    def anvil_setCode(self, address, code):
        state = self._state()
        state.set_code(raw(address), raw(code))
        self._commit(state)

    def eth_chainId(self):
        return hex(self.chain_id)

    def eth_gasPrice(self):
        return "0x0"

    def eth_getCode(self, address, _block):
        return encode_hex(self._state().get_code(raw(address)))

    def eth_getTransactionCount(self, address, _block):
        return hex(self._state().get_nonce(raw(address)))

    def eth_getTransactionReceipt(self, tx_hash):
        return self.receipts.get(tx_hash)

    def eth_call(self, call, _block):
        state, sender = self._state(), raw(call.get("from", encode_hex(ZERO_ADDRESS)))
        tx = TX.create_unsigned_transaction(
            nonce=state.get_nonce(sender),
            gas_price=0,
            gas=GAS,
            to=raw(call["to"]),
            value=0,
            data=raw(call["data"]),
        )
        done = state.apply_transaction(SpoofTransaction(tx, from_=sender))
        if done.is_error:
            message = "execution reverted"
            if done.output[:4] == keccak(b"Error(string)")[:4]:
                message += ": " + decode(["string"], done.output[4:])[0]
            raise RpcError({"code": 3, "message": message, "data": encode_hex(done.output)})
        return encode_hex(done.output)

    def eth_sendRawTransaction(self, data):
        state, tx_hash = self._state(), encode_hex(keccak(raw(data)))
        done = state.apply_transaction(TX.decode(raw(data)))
        self._commit(state)
        self.receipts[tx_hash] = {
            "transactionHash": tx_hash,
            "blockNumber": hex(len(self.receipts) + 1),
            "status": hex(done.is_success),
            "logs": [
                {
                    "address": encode_hex(a),
                    "topics": [f"0x{t:064x}" for t in ts],
                    "data": encode_hex(d),
                }
                for a, ts, d in done.get_log_entries()
            ],
        }
        return tx_hash
