"""A transaction on Redis, in as few round trips as it can be.

The work is run on a guess: that whatever it reads and we have not yet seen is absent, as a new
claim is. What it read and wrote then goes to a script, which makes the writes only if every read
was right. If not, the script gives the true values, and the work is run again on those.
"""

import random
import time
from collections.abc import Callable
from typing import Protocol, TypeAlias, TypeVar

from ..errors import StoreError
from ..flow import Flow, Sleep, Step
from ..values.json_codec import decode, encode
from .base import Transaction

T = TypeVar("T")
Command: TypeAlias = tuple[str, ...]

PATIENCE = 5.0
# Each read is its expected value, and then its command. An empty answer means that all were right.
COMMIT = """
local reads, writes = cjson.decode(ARGV[1]), cjson.decode(ARGV[2])
local values, right = {}, true
for place, read in ipairs(reads) do
    values[place] = redis.call(unpack(read, 2)) or ''
    right = right and values[place] == read[1]
end
if not right then return values end
for _, write in ipairs(writes) do redis.call(unpack(write)) end
return {}
"""


class Committing(Protocol):
    def __call__(self, reads: str, writes: str) -> Step:
        """The step that runs `COMMIT`."""


def transact(work: Callable[[Transaction], T], prefix: str, commit: Committing) -> Flow[T]:
    deadline, pause = time.monotonic() + PATIENCE, 0.001
    known: dict[Command, str] = {}  # as they all stood at one moment
    while True:
        attempt = _Attempt(prefix, known)
        try:
            result, failure = work(attempt), None
        except Exception as error:  # which may only come of a wrong guess
            failure = error
            attempt.writes.clear()
        newer = None
        if attempt.writes or attempt.reads.keys() - known.keys():
            newer = yield from _send(commit, known | attempt.reads, attempt.writes)
        if newer is None:
            if failure:
                raise failure
            return result
        if any(newer[read] != value for read, value in known.items()):
            if time.monotonic() > deadline:
                raise StoreError(
                    f"Redis: other workers kept changing the same records for {PATIENCE:g} s"
                )
            yield Sleep(random.uniform(0, pause))
            pause = min(pause * 2, 0.05)
            newer = (yield from _send(commit, newer, [])) or newer
        known = newer


def _send(
    commit: Committing, reads: dict[Command, str], writes: list[Command]
) -> Flow[dict[Command, str] | None]:
    """None if the reads were right, and otherwise their true values."""
    expected = [(value, *read) for read, value in reads.items()]
    values = yield commit(encode(expected), encode(writes))
    return dict(zip(reads, values, strict=True)) if values else None


class _Attempt(Transaction):
    def __init__(self, prefix: str, known: dict[Command, str]) -> None:
        self._prefix, self._known = prefix, known
        self._written: dict[Command, str] = {}
        self.reads: dict[Command, str] = {}
        self.writes: list[Command] = []

    def _read(self, *command: str) -> object:
        text = self._written.get(command)
        if text is None:
            text = self.reads[command] = self._known.get(command, "")
        return decode(text) if text else None

    def get(self, key: str) -> object:
        return self._read("GET", f"{self._prefix}value:{key}")

    def set(self, key: str, value: object, expires: float | None = None) -> None:
        name = f"{self._prefix}value:{key}"
        self._written["GET", name] = text = encode(value)
        if value is None:
            self.writes.append(("DEL", name))
        else:
            life = (
                () if expires is None else ("PX", str(max(1, int((expires - time.time()) * 1000))))
            )
            self.writes.append(("SET", name, text, *life))

    def load(self, collection: str, document_id: str) -> object:
        return self._read("HGET", f"{self._prefix}documents:{collection}", document_id)

    def save(self, collection: str, document_id: str, document: object) -> None:
        name, index = f"{self._prefix}documents:{collection}", f"{self._prefix}index:{collection}"
        self._written["HGET", name, document_id] = text = encode(document)
        if document is None:
            self.writes += [("HDEL", name, document_id), ("ZREM", index, document_id)]
        else:
            self.writes += [("HSET", name, document_id, text), ("ZADD", index, "0", document_id)]
