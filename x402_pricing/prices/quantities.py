"""Finding the quantity that a request states."""

from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal
from typing import Annotated, Any, Literal, TypeAlias

from ..errors import ConfigError, RequestError, excerpt, under
from ..flow import Flow
from ..values.money import plain, to_number
from ..web.body import is_json
from ..web.inputs.sent import Batch, Kind
from ..web.patterns import Pattern
from ..web.price_request import PriceRequest, RequestFunction
from ..web.reader import ItemReader, RequestReader
from .base import Price
from .context import PriceContext
from .sources import Source

QuantityLike: TypeAlias = Annotated[str | Callable[[PriceRequest], object], "Quantity"]
DefaultLike: TypeAlias = Annotated[int | Decimal, "Number"]
Count: TypeAlias = Literal["characters", "bytes"]
MAX_QUANTITY = Decimal(10) ** 15
_UNREADABLE = object()
_MOST_VALIDATED = 10_000  # items of a list that is only counted


class Quantity:
    def __init__(self, given: object, default: object = None, count: object = None) -> None:
        with under("quantity"):
            self.origin = RequestFunction(given) if callable(given) else Source(given)
        self.default = to_number(default)
        with under("default"):
            if default is not None and not _is_a_quantity(self.default):
                raise ConfigError(f"default is {excerpt(default)}; write a number from 0 to 1e15")
        self.count = None if count is None else str(count).strip().lower()
        with under("count"):
            if self.count not in (None, "characters", "bytes"):
                raise ConfigError(f"count is {excerpt(count)}; write characters or bytes")
        self._place = str(self.origin) if isinstance(self.origin, Source) else "the quantity"
        self.name = f"the number of {self.count} in {self._place}" if self.count else self._place

    def describe(self) -> str:
        if self.default is None:
            return self.name
        return f"{self.name} ({plain(self.default)} by default)"

    def read(self, context: PriceContext) -> Flow[tuple[Decimal | None, str]]:
        """The quantity, or None for a directory's probe that has none; and a step that says so."""
        value = yield from context.once(self, self._find(context))
        if value is None and self.default is not None:
            return self.default, f"{self.name} is {plain(self.default)} by default"
        number = self._measure(value)
        if not number and (yield from context.is_probe()):
            return None, ""
        if number is None or not _is_a_quantity(number):
            # Any other value may hold the handler's own defaults.
            found = (
                excerpt(value) if isinstance(value, str | int | float | Decimal) else "not readable"
            )
            found = "missing" if value is None else found
            wanted = "a text, or a list of texts" if self.count else "a number from 0 to 1e15"
            raise RequestError(400, "bad_quantity", f"{self._place} is {found}; send {wanted}.")
        return number, f"{self.name} is {plain(number)}"

    def _measure(self, value: object) -> Decimal | None:
        if not self.count:
            return Decimal(len(value)) if isinstance(value, list | tuple) else to_number(value)
        texts: Sequence[Any] = value if isinstance(value, list | tuple) else [value]
        kinds = {*map(type, texts)}  # there may be millions, so each pass is one that C makes
        if all(issubclass(kind, str) for kind in kinds):
            return Decimal(_size("".join(texts), self.count))
        if all(issubclass(kind, str | bytes) for kind in kinds):
            return Decimal(sum(_size(text, self.count) for text in texts))
        return None

    def _find(self, context: PriceContext) -> Flow[object]:
        reader = context.reader
        if not isinstance(self.origin, Source):
            try:
                return (yield from self.origin.call(reader))
            except LookupError:  # it did not find in the request what it looked for
                return None
            except (AttributeError, TypeError, ValueError):
                return _UNREADABLE
        if self.count and not self.origin.key and not isinstance(reader, ItemReader):
            return (yield from _text_of_body(reader))
        found = yield from self.origin.fetch(reader)
        if isinstance(found, Batch) and found.parts:
            raise self.origin.refuse_batch(context.route.name)
        if not self.count and (length := found.length() or 0) > _MOST_VALIDATED:
            return length
        return found.whole_value if self.count or found.kind is Kind.TYPED else found.value


def _text_of_body(reader: RequestReader) -> Flow[object]:
    """What a JSON text or list says; of any other body, all its bytes."""
    yield from reader.fetch_bytes()
    if is_json(reader.header("content-type") or ""):
        yield from reader.fetch_body()
        value = reader.input("body").value
        if isinstance(value, str | list):
            return value
    return reader.raw_body() or None


def _size(text: str | bytes, count: str) -> int:
    if isinstance(text, bytes):
        return len(text) if count == "bytes" else len(text.decode(errors="replace"))
    return len(text.encode(errors="surrogatepass")) if count == "bytes" else len(text)


def _is_a_quantity(number: Decimal | None) -> bool:
    return number is not None and 0 <= number <= MAX_QUANTITY


def quantity_in(given: object, default: object, count: object) -> Quantity | None:
    if given is not None:
        return Quantity(given, default, count)
    if default is not None or count is not None:
        raise ConfigError('default and count go with a quantity, such as quantity="body.text"')
    return None


def counted_by(price: Price) -> list[Source]:
    """Where in a request it finds its quantity, if it names a place."""
    quantity = getattr(price, "quantity", None)
    return [quantity.origin] if quantity and isinstance(quantity.origin, Source) else []


def missing_parameters(part: Price, pattern: Pattern | None) -> Iterator[str]:
    for source in (*part.sources(), *counted_by(part)):
        if source.root == "params" and not (pattern and pattern.has_parameter(source.key)):
            yield f"{source} can never match: the route has no such parameter"
