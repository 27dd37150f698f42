"""A part of a request, and the parts inside it, where no schema says how they will be read."""

from collections.abc import Iterable
from enum import Enum, auto
from typing import Any, Protocol

from ...errors import RequestError
from ..body import Fields

MAX_ITEMS = 1000  # that are priced for one request, which may be unpaid


class Kind(Enum):
    TEXT = auto()  # from a query, a form, a header or the path, which hold nothing else
    JSON = auto()
    TYPED = auto()  # a schema has made it
    INVALID = auto()  # a schema refuses it, so the handler will not run


class Reader(Protocol):
    items_read: int

    def header_field(self, name: str) -> Fields: ...

    def note_headers(self, names: Iterable[str]) -> None: ...

    def refuse_lookalikes(self, fields: object, names: Iterable[str]) -> None: ...


class Input:
    """A subclass overrides `value` and the three methods that look inside it."""

    def __init__(self, reader: Reader, sent: object, kind: Kind) -> None:
        self.reader, self._sent, self._kind = reader, sent, kind
        self._children: dict[str, Input] = {}
        self._items: list[Input] | None = None

    @property
    def sent(self) -> Any:
        """What the buyer sent, or None."""
        return self._sent

    @property
    def value(self) -> Any:
        """What the handler gets, or None."""
        return self.sent

    @property
    def kind(self) -> Kind:
        return self._kind

    @property
    def whole_value(self) -> Any:
        """The same, but a list for a repeated field, and for one text where a list is taken too."""
        return self.value

    def child(self, key: str) -> "Input":
        if key not in self._children:
            self._children[key] = self._find(key)
        return self._children[key]

    def declare(self, key: str, child: "Input") -> None:
        self._children[key] = child

    def items(self) -> "list[Input] | None":
        """None if it is no list."""
        length = self.length()
        if self._items is None and length is not None:
            self.reader.items_read += length
            if self.reader.items_read > MAX_ITEMS:
                message = f"The request has over {MAX_ITEMS:,} items to price; send fewer at once."
                raise RequestError(400, "too_many_items", message)
            self._items = [self.child(str(index)) for index in range(length)]
        return self._items

    def spells(self, key: str, name: str) -> bool:
        """Whether a source's `key` stands for the field `name` inside it."""
        return key == name

    def _find(self, key: str) -> "Input":
        length = self.length()
        if length is None:
            return self.member(key)
        if not key.isdecimal():
            return Batch(self.reader, [item.child(key) for item in self.items() or ()])
        return self.item(int(key)) if int(key) < length else self.absent()

    def absent(self) -> "Input":
        return Input(self.reader, None, self._kind)

    def length(self) -> int | None:
        return len(self._sent) if isinstance(self._sent, list) else None

    def item(self, index: int) -> "Input":
        return Input(self.reader, self.sent[index], self._kind)

    def member(self, key: str) -> "Input":
        fields = self._sent
        if not isinstance(fields, dict):
            return self.absent()
        self.reader.refuse_lookalikes(fields, (key,))
        if isinstance(fields, Fields) and len(fields.getlist(key)) > 1:
            return _Repeated(self.reader, fields, key)
        return Input(self.reader, fields.get(key), self._kind)


class Batch(Input):
    """What a key names in each item of a list. It has no one value."""

    def __init__(self, reader: Reader, parts: list[Input]) -> None:
        super().__init__(reader, None, Kind.JSON)
        self.parts = parts

    def member(self, key: str) -> Input:
        return Batch(self.reader, [part.child(key) for part in self.parts])


class _Repeated(Input):
    """A list to what takes items. Reading one value of it is a 400, if they differ."""

    def __init__(self, reader: Reader, fields: Fields, key: str) -> None:
        super().__init__(reader, None, Kind.TEXT)
        self._fields, self._key, self._values = fields, key, fields.getlist(key)

    @property
    def sent(self) -> Any:
        return self._fields[self._key]

    @property
    def whole_value(self) -> Any:
        return self._values

    def length(self) -> int:
        return len(self._values)

    def item(self, index: int) -> Input:
        return Input(self.reader, self._values[index], Kind.TEXT)


class HeadersInput(Input):
    def __init__(self, reader: Reader) -> None:
        super().__init__(reader, None, Kind.TEXT)

    def spells(self, key: str, name: str) -> bool:
        return as_header(key) == as_header(name)

    def member(self, key: str) -> Input:
        # A schema may know it by its name in Python.
        fields = self.reader.header_field(key.lower()) or self.reader.header_field(as_header(key))
        return Input(self.reader, fields, Kind.TEXT).member(next(iter(fields), key))


def as_header(name: str) -> str:
    return name.lower().replace("_", "-")
