"""What the SDK's facilitator takes for its connection to a chain. The sandbox's books are behind it."""

import secrets
from collections.abc import Callable
from typing import Any, Protocol

from eth_abi.abi import decode, encode
from eth_utils.abi import function_abi_to_4byte_selector, get_abi_input_types, get_abi_output_types
from x402.mechanisms.evm import constants as evm
from x402.mechanisms.evm.batch_settlement.abi import BATCH_SETTLEMENT_ABI, ERC20_BALANCE_OF_ABI
from x402.mechanisms.evm.multicall import encode_contract_call
from x402.mechanisms.evm.types import TransactionReceipt

from .sandbox_escrow import Books, Holding, Transaction

_ABI: list[Any] = [
    *BATCH_SETTLEMENT_ABI,
    *ERC20_BALANCE_OF_ABI,
    *evm.ERC20_ALLOWANCE_ABI,
    *evm.MULTICALL3_TRY_AGGREGATE_ABI,
]
_FUNCTIONS = {
    function_abi_to_4byte_selector(entry): entry for entry in _ABI if entry["type"] == "function"
}


class Wallets(Protocol):
    def _units_in(self, holding: Holding) -> int: ...

    def _add_units(self, holding: Holding, units: int) -> None: ...


class Node:
    """Calls are encoded as for a chain, so that what would not fit there is refused here."""

    def __init__(self, books: Books, wallets: Wallets, network: str) -> None:
        self._books, self._wallets, self._network = books, wallets, network

    def get_code(self, address: str) -> bytes:
        return b""  # no wallet is a contract

    def read_contract(self, address: str, abi: list[Any], name: str, *args: Any) -> Any:
        data = encode_contract_call(abi, name, *args)
        answer = self._call(Transaction(self._books, self._network), address, data)
        values = decode(get_abi_output_types(_FUNCTIONS[data[:4]]), answer)
        return values[0] if len(values) == 1 else values

    def write_contract(self, address: str, abi: list[Any], name: str, *args: Any, **_: Any) -> str:
        data = encode_contract_call(abi, name, *args)
        self.transact(lambda escrow: self._call(escrow, address, data))
        return f"0x{secrets.token_hex(32)}"

    def wait_for_transaction_receipt(self, tx_hash: str) -> TransactionReceipt:
        return TransactionReceipt(status=evm.TX_STATUS_SUCCESS, block_number=0, tx_hash=tx_hash)

    def transact(self, work: Callable[[Transaction], object]) -> None:
        escrow = Transaction(self._books, self._network)
        work(escrow)
        for holding, units in escrow.commit():
            self._wallets._add_units(holding, units)

    def _call(self, escrow: Transaction, address: str, data: bytes) -> bytes:
        function = _FUNCTIONS[data[:4]]
        args = decode(get_abi_input_types(function), data[4:])
        values = self._run(escrow, address, function["name"], args)
        return encode(get_abi_output_types(function), values)

    def _run(self, escrow: Transaction, address: str, name: str, args: Any) -> list[Any]:
        match name:
            case "tryAggregate":
                return [[(True, self._call(escrow, *call)) for call in args[1]]]
            case "multicall":
                return [[self._call(escrow, address, data) for data in args[0]]]
            case "balanceOf":
                return [self._wallets._units_in(Holding(self._network, address, args[0]))]
            case "allowance":
                return [2**256 - 1]  # every wallet has approved Permit2
            case "receivers":
                return list(escrow.earnings(*args))
            case "channels" | "pendingWithdrawals" | "refundNonce":
                channel = escrow.channel(f"0x{args[0].hex()}")
                return {
                    "channels": [channel.balance, channel.claimed],
                    "pendingWithdrawals": [channel.withdrawing, channel.withdrawing_since],
                    "refundNonce": [channel.refund_nonce],
                }[name]
        changes: dict[str, Callable[..., None]] = {
            "deposit": escrow.deposit,
            "claimWithSignature": escrow.claim,
            "settle": escrow.sweep,
            "refundWithSignature": escrow.refund,
        }
        changes[name](*args)
        return []
