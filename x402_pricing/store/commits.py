"""What a remote store is sent: the reads and writes of some work that was run on a guess."""

from collections.abc import Callable, Mapping, Sequence
from hashlib import blake2b
from typing import NamedTuple, TypeAlias

from ..errors import StoreError
from ..values.json_codec import decode, encode_plain
from .base import Tally, Transaction

# A collection and an id in it, or None and the key of a value.
Address: TypeAlias = tuple[str | None, str]
# The JSON at each address. It is empty where there is nothing.
Texts: TypeAlias = dict[Address, str]
# None if the commit was made, and otherwise the true values of what it read.
Answer: TypeAlias = Texts | Exception | None
Work: TypeAlias = Callable[[Transaction], object]


class BadData(StoreError):
    """The server refused a commit for what it holds."""


class Write(NamedTuple):
    text: str  # empty to delete
    expires: float | None = None


class Commit(NamedTuple):
    reads: Texts
    writes: dict[Address, Write]
    tags: Sequence[tuple[str, str]] = ()  # each with the id of its document
    tallies: Sequence[Tally] = ()

    @property
    def changes_something(self) -> bool:
        return bool(self.writes or self.tags or self.tallies)


def turn_at(record: Address) -> Address:
    """Where a worker says that it has a crowd's changes to make to that record."""
    return None, "turn:" + blake2b(ascii(record).encode(), digest_size=12).hexdigest()


class Attempt(Transaction):
    """It guesses that whatever is not `known` is as `likely` has it, or else absent, as a new claim is."""

    def __init__(self, known: Texts, likely: Mapping[Address, str] = {}) -> None:
        self._reads, self._likely = dict(known), likely
        self._writes: dict[Address, Write] = {}
        self._tags: list[tuple[str, str]] = []

    def run(self, work: Work) -> object:
        """Gives its result or its error, which may only come of a wrong guess. An error undoes its writes."""
        writes, tag_count = dict(self._writes), len(self._tags)
        try:
            return work(self)
        except Exception as error:
            self._writes = writes
            del self._tags[tag_count:]
            return error

    def as_commit(self) -> Commit:
        return Commit(self._reads, self._writes, self._tags)

    def _read(self, address: Address) -> object:
        if address in self._writes:
            text = self._writes[address].text
        else:
            text = self._reads.setdefault(address, self._likely.get(address, ""))
        return decode(text) if text else None

    def get(self, key: str) -> object:
        return self._read((None, key))

    def set(self, key: str, value: object, expires: float | None = None) -> None:
        self._writes[None, key] = Write(_text(value), expires)

    def load(self, collection: str, document_id: str) -> object:
        return self._read((collection, document_id))

    def save(self, collection: str, document_id: str, document: object) -> None:
        self._writes[collection, document_id] = Write(_text(document))

    def tag(self, tag: str, document_id: str) -> None:
        self._tags.append((tag, document_id))


def _text(value: object) -> str:
    return "" if value is None else encode_plain(value).decode()
