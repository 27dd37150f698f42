"""Reading an EVM chain through a JSON-RPC node. web3 would do it, but not as steps that either driver can run."""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

from ...documents.nesting import load_json
from ...flow import Flow
from ...web.client import HttpClient, NoAnswer
from ..facilitator.reasons import cleaned

TIMEOUT = 5.0
_WIDEST_SEARCH = 2000  # blocks in one call; providers allow from 10 to 10,000
_MOST_SEARCHES = 400
_NEAR_ENOUGH = 64  # blocks


class ChainError(Exception):
    """The node gave no usable answer. The text is safe to log."""


class _Refused(ChainError):
    pass


class Block(NamedTuple):
    number: int
    time: int


class Log(NamedTuple):
    """In lower case."""

    address: str
    topics: list[str]
    data: str
    transaction: str

    @classmethod
    def read(cls, given: Any) -> "Log":
        topics = [topic.lower() for topic in given["topics"]]
        return cls(
            given["address"].lower(), topics, given["data"], given["transactionHash"].lower()
        )


class Node:
    """An answer in the wrong shape raises one of `MALFORMED`."""

    def __init__(self, url: str) -> None:
        self._http = HttpClient(url)
        self.host = self._http.host
        self._network: str | None = None

    def call(self, method: str, *parameters: object) -> Flow[Any]:
        request = {"jsonrpc": "2.0", "id": 1, "method": method, "params": parameters}
        try:
            status, body, _ = yield self._http.call("", {}, json.dumps(request).encode(), TIMEOUT)
        except (NoAnswer, TimeoutError) as error:
            raise ChainError(f"no answer to {method} ({str(error) or 'timed out'})") from None
        try:
            answer = dict(load_json(body))
        except (TypeError, ValueError):
            answer = {}
        if answer.get("result") is not None:
            return answer["result"]
        problem = answer.get("error")
        message = problem.get("message") if isinstance(problem, dict) else problem
        kind = _Refused if status in (200, 400, 413) else ChainError
        raise kind(f"{method} failed (HTTP {status}): {cleaned(str(message or 'no result'))}")

    def network(self) -> Flow[str]:
        if self._network is None:
            chain_id = yield from self.call("eth_chainId")
            self._network = f"eip155:{int(chain_id, 16)}"
        return self._network

    def block(self, number: int | None = None) -> Flow[Block]:
        """The latest, by default."""
        tag = "latest" if number is None else hex(number)
        block = yield from self.call("eth_getBlockByNumber", tag, False)
        return Block(int(block["number"], 16), int(block["timestamp"], 16))

    def read_word(self, contract: str, data: str, block: Block) -> Flow[int]:
        result = yield from self.call("eth_call", {"to": contract, "data": data}, hex(block.number))
        return int(result, 16)

    def blocks_around(self, moment: float, head: Block) -> Flow[tuple[int, int]]:
        """A block from before `moment` and one from after it, not far apart, as far as the chain has them."""
        before = after = head
        stride = _NEAR_ENOUGH
        while before.time >= moment and before.number > 0:
            after = before
            before = yield from self.block(max(0, after.number - stride))
            stride *= 4
        while after.number - before.number > _NEAR_ENOUGH:
            middle = yield from self.block((before.number + after.number) // 2)
            if middle.time < moment:
                before = middle
            else:
                after = middle
        return before.number, after.number

    def logs(
        self, contract: str, topics: Sequence[object], first: int, last: int
    ) -> Flow[list[Log]]:
        """In ranges as narrow as the node demands."""
        found: list[Log] = []
        width = _WIDEST_SEARCH
        for _ in range(_MOST_SEARCHES):
            end = min(first + width - 1, last)
            query = {"fromBlock": hex(first), "toBlock": hex(end)}
            try:
                logs = yield from self.call(
                    "eth_getLogs", {"address": contract, "topics": topics, **query}
                )
            except _Refused:
                if end == first:
                    raise
                width = (end - first + 1) // 2
                continue
            found += [Log.read(log) for log in logs if not log.get("removed")]
            if end == last:
                return found
            first = end + 1
        raise ChainError(f"eth_getLogs takes only {width} blocks at a time; use another node")


MALFORMED = (AttributeError, LookupError, TypeError, ValueError)
