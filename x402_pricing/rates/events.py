"""Server-sent events, from bytes that may be split anywhere."""

from collections.abc import Iterator

MAX_EVENT = 32 * 1024 * 1024


class EventStream:
    """Gives the data of each event. With `lines`, every line is an event, as in newline-delimited JSON."""

    def __init__(self, lines: bool = False) -> None:
        self._lines = lines
        self._partial, self._data = bytearray(), bytearray()
        self._after_return = False

    def feed(self, chunk: bytes) -> Iterator[bytes]:
        if not chunk:
            return
        ended_in_return, self._after_return = self._after_return, chunk.endswith(b"\r")
        for piece in (chunk.removeprefix(b"\n") if ended_in_return else chunk).splitlines(
            keepends=True
        ):
            if len(self._partial) < MAX_EVENT:
                self._partial += piece
            if piece.endswith((b"\n", b"\r")):
                line = bytes(self._partial).rstrip(b"\r\n").removeprefix(b"\xef\xbb\xbf")
                self._partial = bytearray()
                yield from self._take(line)

    def close(self) -> Iterator[bytes]:
        """A last event counts even if its blank line never came."""
        return self.feed(b"\r\n\n")

    def _take(self, line: bytes) -> Iterator[bytes]:
        if self._lines:
            if line:
                yield line
        elif not line and self._data:
            data, self._data = bytes(self._data[:-1]), bytearray()
            yield data
        elif line.startswith(b"data:") and len(self._data) < MAX_EVENT:
            self._data += line[5:].removeprefix(b" ") + b"\n"
