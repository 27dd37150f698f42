"""What each provider's module must say, and lenient readers for their JSON."""

from typing import Any, Protocol, TypeAlias

from ...values.money import to_number

JsonObject: TypeAlias = dict[str, Any]


class RequestShape(Protocol):
    """Where one provider's API keeps the fields that bound a call. A provider's module is one."""

    def options(self, body: JsonObject) -> JsonObject:
        """The object that holds the limits."""

    def limit_keys(self, request_type: str) -> tuple[str, ...]:
        """The keys that limit the output."""

    def limit_amendment(self, request_type: str, model: str, limit: int) -> JsonObject:
        """What to add to a request that sets no limit."""

    def usage_amendment(self, request_type: str, body: JsonObject) -> JsonObject:
        """What to add so that a stream reports its usage."""


def count_at(source: object, *path: str) -> int:
    for key in path:
        source = source.get(key) if isinstance(source, dict) else None
    number = to_number(source)
    return int(number) if number is not None and 0 <= number < 10**12 else 0


def has_count(usage: JsonObject, *keys: str) -> bool:
    """A reported zero counts as reported; null, text and negative numbers do not."""
    return any(type(usage.get(key)) in (int, float) and 0 <= usage[key] < 10**12 for key in keys)


def object_or_empty(value: object) -> JsonObject:
    return value if isinstance(value, dict) else {}
