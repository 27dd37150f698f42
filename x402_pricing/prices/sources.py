"""Places in a request that a rule or a quantity can name, such as `body.messages.0.role`."""

from typing import Any

from ..errors import ConfigError, excerpt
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

    def read(self, reader: RequestReader) -> Any:
        """The value, or None if it is absent. The body must have been fetched."""
        if self.root == "query":
            return reader.query().get(self.key)
        if self.root == "headers":
            return reader.header(self.key)
        if self.root == "params":
            return reader.request.params.get(self.key)
        value = reader.body()
        for key in self._keys:
            if isinstance(value, dict):
                reader.refuse_lookalikes(value, (key,))
                value = value.get(key)
            elif isinstance(value, list) and key.isdecimal() and int(key) < len(value):
                value = value[int(key)]
            else:
                return None
        return value

    def __str__(self) -> str:
        return f"{self.root}.{self.key}" if self.key else self.root
