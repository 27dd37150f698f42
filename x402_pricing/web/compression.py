"""Seeing through a response's `Content-Encoding`, a chunk at a time."""

import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from importlib import import_module
from types import ModuleType
from typing import Any, TypeAlias

# It raises its library's own error at bytes that it cannot read.
Decompress: TypeAlias = Callable[[bytes], bytes]


def decompressor(encoding: str) -> Decompress | None:
    """None for one that cannot be read. An app that uses Brotli or Zstandard has a library for it."""
    if encoding in ("", "identity"):
        return bytes
    if encoding in ("gzip", "x-gzip", "deflate"):
        return _Members(partial(zlib.decompressobj, zlib.MAX_WBITS | 32))
    if encoding == "br" and (brotli := _first_installed("brotli", "brotlicffi")):
        process: Decompress = brotli.Decompressor().process
        return process
    if encoding == "zstd":
        if zstd := _first_installed("compression.zstd", "backports.zstd", "pyzstd"):
            return _Members(zstd.ZstdDecompressor)
        if zstandard := _first_installed("zstandard"):
            return _Members(zstandard.ZstdDecompressor().decompressobj)
    return None


class _Members:
    """One body may be many compressed wholes in a row. Django makes one of each chunk of an async stream."""

    def __init__(self, new_decompressor: Callable[[], Any]) -> None:
        self._new_decompressor = new_decompressor
        self._current = new_decompressor()

    def __call__(self, chunk: bytes) -> bytes:
        pieces = []
        while chunk:
            pieces.append(self._current.decompress(chunk))
            if not self._current.eof:
                break
            chunk = self._current.unused_data
            self._current = self._new_decompressor()
        return b"".join(pieces)


@cache
def _first_installed(*names: str) -> ModuleType | None:
    for name in names:
        with suppress(ImportError):
            return import_module(name)
    return None
