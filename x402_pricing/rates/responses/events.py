"""Streams of events, from bytes that may be split anywhere."""

import binascii
import re
from collections.abc import Iterator

MAX_EVENT = 32 * 1024 * 1024
_PRELUDE, _CHECKSUM = 12, 4  # bytes
_WRAPPED = re.compile(rb'\{\s*"bytes":\s*"([A-Za-z0-9+/]*)')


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


class AwsEventStream:
    """Bedrock's frames: their length, that of their headers, a checksum, the headers, the data, a checksum."""

    def __init__(self) -> None:
        self._partial = bytearray()
        self._is_broken = False

    def feed(self, chunk: bytes) -> Iterator[bytes]:
        if self._is_broken:
            yield chunk
            return
        self._partial += chunk
        while len(self._partial) >= _PRELUDE:
            length, headers = (int.from_bytes(self._partial[at : at + 4]) for at in (0, 4))
            if not _PRELUDE + headers + _CHECKSUM <= length <= MAX_EVENT:
                self._is_broken = True
                yield from self.close()
            elif len(self._partial) >= length:
                data = bytes(self._partial[_PRELUDE + headers : length - _CHECKSUM])
                del self._partial[:length]
                yield _unwrapped(data)
            else:
                return

    def close(self) -> Iterator[bytes]:
        rest, self._partial = bytes(self._partial), bytearray()
        return iter([rest] if rest else [])


def _unwrapped(data: bytes) -> bytes:
    """InvokeModel sends each of the model's own events in base64."""
    wrapped = _WRAPPED.match(data)
    return binascii.a2b_base64(wrapped[1] + b"==") if wrapped and len(wrapped[1]) % 4 != 1 else data
