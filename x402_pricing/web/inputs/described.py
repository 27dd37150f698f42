"""A part of a request whose handler is elsewhere, so that only a JSON Schema tells of its defaults."""

from typing import Any

from ..json_schemas import Schema, object_at
from .sent import Input, Kind


class WithDefaults(Input):
    """The schema must have no references."""

    def __init__(self, as_sent: Input, value: object, schema: Schema) -> None:
        super().__init__(as_sent.reader, value, Kind.JSON)
        self._as_sent = as_sent
        choices = [object_at(each) for each in schema.get("anyOf") or schema.get("oneOf") or ()]
        real = [each for each in choices if each.get("type") != "null"]
        self._schema = real[0] if len(real) == 1 else schema

    @property
    def sent(self) -> Any:
        return self._as_sent.sent

    @property
    def value(self) -> Any:
        return self._sent

    def item(self, index: int) -> Input:
        as_sent = self._as_sent.child(str(index))
        return WithDefaults(as_sent, self.value[index], object_at(self._schema, "items"))

    def member(self, key: str) -> Input:
        if not isinstance(self.value, dict):
            return self.absent()
        schema = object_at(self._schema, "properties", key)
        value = self.value.get(key, schema.get("default"))
        return WithDefaults(self._as_sent.child(key), value, schema)
