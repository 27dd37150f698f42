"""Places in a request that a rule or a quantity can name, such as `body.messages.0.role`."""

from functools import lru_cache

from ..errors import ConfigError, RequestError, excerpt, log
from ..flow import Flow
from ..web.inputs.sent import Input
from ..web.reader import RequestReader

ROOTS = ("body", "query", "headers", "params")


class Source:
    def __init__(self, text: object) -> None:
        root, _, key = text.strip().partition(".") if isinstance(text, str) else ("", "", "")
        self.root = root.lower()
        self.key = key.lower() if self.root == "headers" else key
        self._keys = key.split(".") if key else []
        if self.root not in ROOTS or not all(self._keys) or not (key or text == "body"):
            raise ConfigError(
                f"{excerpt(text)} is not a source; write body.KEY, query.KEY, headers.NAME or params.NAME"
            )
        if self.root == "body" and "[" in key and "[]" not in key:
            dotted = key.replace("[", ".").replace("]", "")
            raise ConfigError(f"write list indices with dots: {excerpt('body.' + dotted)}")

    def fetch(self, reader: RequestReader) -> Flow[Input]:
        if self.root == "body":
            yield from reader.fetch_body()
        return self.read(reader)

    def read(self, reader: RequestReader) -> Input:
        """The body must have been fetched."""
        found = reader.input(self.root)
        for key in self._keys if self.root == "body" else (self.key,):
            found = found.child(key)
        return found

    def refuse_batch(self, route_name: str) -> RequestError:
        _advise_each(route_name, str(self))
        message = f"{self} stands in a list, which is not priced here; send its items one by one."
        return RequestError(400, "batch_not_priced", message)

    def __str__(self) -> str:
        return f"{self.root}.{self.key}" if self.key else self.root


@lru_cache(maxsize=1024)  # once for each, since anyone can send a list
def _advise_each(route_name: str, source: str) -> None:
    log.warning(
        "%s refused a request with a list where its price reads %s; "
        "to sell it item by item, put each(...) around the price",
        route_name,
        source,
    )
