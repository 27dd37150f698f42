"""What an EVM chain says became of a signed payment.

A used nonce is not yet a payment. A buyer can cancel it, or spend it on another transfer that they
signed with the same nonce. So a payment counts as made only with the transfer to its payee in hand.
"""

import time
from collections.abc import Mapping
from enum import Enum, auto
from typing import Any, NamedTuple

from eth_hash.auto import keccak

from ...errors import log
from ...flow import Flow, Sleep
from ...values.structs import Struct
from ..payments import evm_terms
from .rpc import MALFORMED, Block, ChainError, Log, Node

WAIT = 5.0  # seconds for which a lost settlement is looked for, while its buyer waits
_POLL = 0.5
_SLACK = 180  # seconds searched on either side of a payment's life, for clocks that disagree


def _hash(signature: str) -> str:
    return "0x" + keccak(signature.encode()).hex()


TRANSFER = _hash("Transfer(address,address,uint256)")
_USED = _hash("AuthorizationUsed(address,bytes32)")
_CANCELED = _hash("AuthorizationCanceled(address,bytes32)")
_INVALIDATED = _hash("UnorderedNonceInvalidation(address,uint256,uint256)")
_AUTHORIZATION_STATE = _hash("authorizationState(address,bytes32)")[:10]
_NONCE_BITMAP = _hash("nonceBitmap(address,uint256)")[:10]

_APPROVAL, _PERMIT = (
    "(uint256,uint256,bytes32,bytes32,uint8)",
    "((address,uint256),uint256,uint256)",
)
_EXACT, _UPTO = "address,(address,uint256),bytes", "uint256,address,(address,address,uint256),bytes"
# For each function of the x402 proxies, where among its arguments the permit starts.
_WORD_OF_THE_PERMIT = {
    _hash(f"settle({_PERMIT},{_EXACT})")[:10]: 0,
    _hash(f"settle({_PERMIT},{_UPTO})")[:10]: 0,
    _hash(f"settleWithPermit({_APPROVAL},{_PERMIT},{_EXACT})")[:10]: 5,
    _hash(f"settleWithPermit({_APPROVAL},{_PERMIT},{_UPTO})")[:10]: 5,
}


class Sought(NamedTuple):
    network: str
    asset: str
    pay_to: str
    payload: Mapping[str, Any]  # the part of a payment that holds its authorization
    since: float  # when it was last known to be unspent


class Fate(Enum):
    OPEN = auto()  # unspent, and it can still be spent
    PAID = auto()
    VOID = auto()  # it has paid nothing, and never can
    UNCLEAR = auto()


class Seen(Struct):
    fate: Fate
    reason: str | None = None
    transaction: str | None = None
    units: int = 0


_UNSPENT = Seen(Fate.OPEN, "its nonce is unspent")
_CANCELLED = Seen(Fate.VOID, "its buyer cancelled it")
_SPENT_ELSEWHERE = Seen(Fate.VOID, "its nonce was spent on another transfer")
_UNCLEAR = Seen(Fate.UNCLEAR, "its nonce is used, but the chain's logs do not show how")


class Chains:
    def __init__(self, urls: Mapping[str, str]) -> None:
        """By network; "" is for whichever network that node serves."""
        self.nodes = {network: Node(url) for network, url in urls.items()}
        self._warned_of: set[str] = set()

    def look_up(self, sought: Sought) -> Flow[Seen | None]:
        """None if no node serves its network. Raises `ChainError`."""
        try:
            node = yield from self.node_for(sought.network)
            if node is None:
                return None
            head = yield from node.block()
            return (yield from _Search(node, sought, head).run())
        except MALFORMED as error:
            raise ChainError(f"an answer could not be read ({type(error).__name__})") from None

    def wait_for(self, sought: Sought) -> Flow[Seen | None]:
        """Look for a few seconds, in case a transaction is on its way. Never raises."""
        give_up_at = time.monotonic() + WAIT
        while True:
            try:
                seen = yield from self.look_up(sought)
            except ChainError as error:
                log.warning("the rpc node is failing: %s", error)
                seen = _UNCLEAR
            is_final = seen is None or seen.fate in (Fate.PAID, Fate.VOID)
            if is_final or time.monotonic() >= give_up_at:
                return seen
            yield Sleep(_POLL)

    def node_for(self, network: str) -> Flow[Node | None]:
        node = self.nodes.get(network) or self.nodes.get("")
        if node is None or not network.startswith("eip155:"):
            return None
        served = yield from node.network()
        if served == network:
            return node
        if network not in self._warned_of:
            self._warned_of.add(network)
            log.error(
                "the rpc node at %s serves %s, so it is not asked about payments on %s; "
                "give rpc a URL for each network",
                node.host,
                served,
                network,
            )
        return None


class _Search:
    """For one payment, in the chain as it stood at `head`."""

    def __init__(self, node: Node, sought: Sought, head: Block) -> None:
        self._node, self._sought, self._head = node, sought, head
        self._terms = evm_terms(sought.payload)
        self._asset = sought.asset.lower()
        self._payer, self._payee = _topic(self._terms.payer), _topic(sought.pay_to)
        self._expired = head.time > self._terms.expires

    def run(self) -> Flow[Seen]:
        is_used = yield from self._is_nonce_used()
        if not is_used:
            return Seen(Fate.VOID, "it expired unspent") if self._expired else _UNSPENT
        first, _ = yield from self._node.blocks_around(self._sought.since - _SLACK, self._head)
        _, last = yield from self._node.blocks_around(self._terms.expires + _SLACK, self._head)
        if self._terms.by_permit:
            return (yield from self._find_permit(first, max(first, last)))
        return (yield from self._find_authorization(first, max(first, last)))

    def _is_nonce_used(self) -> Flow[bool]:
        nonce, payer = self._terms.nonce, self._payer[2:]
        if self._terms.by_permit:
            question = f"{_NONCE_BITMAP}{payer}{nonce >> 8:064x}"
            bitmap = yield from self._node.read_word(_permit2_address(), question, self._head)
            return bool(bitmap & _bit(nonce))
        question = f"{_AUTHORIZATION_STATE}{payer}{nonce:064x}"
        state = yield from self._node.read_word(self._asset, question, self._head)
        return bool(state)

    def _find_authorization(self, first: int, last: int) -> Flow[Seen]:
        """Under EIP-3009 a token logs the nonce, and next the transfer that it was used for."""
        topics = [[_USED, _CANCELED], self._payer, f"0x{self._terms.nonce:064x}"]
        found = yield from self._node.logs(self._asset, topics, first, last)
        if not found:
            return _UNCLEAR
        if found[0].topics[0] == _CANCELED:
            return _CANCELLED
        receipt = yield from self._node.call("eth_getTransactionReceipt", found[0].transaction)
        logs = [entry for entry in map(Log.read, receipt["logs"]) if entry.address == self._asset]
        following = logs[logs.index(found[0]) + 1 :]
        if not following or following[0].topics[:2] != [TRANSFER, self._payer]:
            return _UNCLEAR
        return _paid(following[0]) if following[0].topics[2] == self._payee else _SPENT_ELSEWHERE

    def _find_permit(self, first: int, last: int) -> Flow[Seen]:
        """Permit2 logs no nonce that it takes, so the call behind each transfer to the payee is read."""
        topics = [TRANSFER, self._payer, self._payee]
        transfers = yield from self._node.logs(self._asset, topics, first, last)
        is_in_doubt = False
        for transfer in transfers:
            call = yield from self._node.call("eth_getTransactionByHash", transfer.transaction)
            if self._settles_the_permit(call):
                return _paid(transfer)
            # Through some other contract, which may or may not have passed it on.
            is_in_doubt |= f"{self._terms.nonce:064x}" in call["input"].lower()
        if is_in_doubt:
            return _UNCLEAR
        nonce = self._terms.nonce
        invalidations = yield from self._node.logs(
            _permit2_address(), [_INVALIDATED, self._payer], first, last
        )
        for invalidation in invalidations:
            word, mask = int(invalidation.data[2:66], 16), int(invalidation.data[66:], 16)
            if word == nonce >> 8 and mask & _bit(nonce):
                return _CANCELLED
        # A node's logs can lag behind its state, so that there are none counts only in the end.
        return _SPENT_ELSEWHERE if self._expired else _UNCLEAR

    def _settles_the_permit(self, call: Mapping[str, Any]) -> bool:
        spender = self._sought.payload["permit2Authorization"]["spender"]
        data = str(call["input"]).lower()
        if (call["to"] or "").lower() != spender.lower() or data[:10] not in _WORD_OF_THE_PERMIT:
            return False
        # A permit's words are its token, amount, nonce and deadline.
        start = 10 + 64 * (_WORD_OF_THE_PERMIT[data[:10]] + 2)
        return data[start : start + 64] == f"{self._terms.nonce:064x}"


def _paid(transfer: Log) -> Seen:
    return Seen(Fate.PAID, None, transfer.transaction, int(transfer.data, 16))


def _topic(address: str) -> str:
    return f"0x{int(address, 16):064x}"


def _bit(nonce: int) -> int:
    return 1 << (nonce & 255)


def _permit2_address() -> str:
    from x402.mechanisms.evm.constants import PERMIT2_ADDRESS  # it loads web3

    return PERMIT2_ADDRESS
