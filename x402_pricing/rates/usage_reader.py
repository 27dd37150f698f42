"""Reading usage from a model's response as it passes: JSON or events, compressed or not."""

import zlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from importlib import import_module

from ..documents.nesting import load_json
from .calls import BYTES_PER_TOKEN, read_tier
from .events import EventStream
from .providers import read_report
from .providers.base import JsonObject
from .usage import Usage

MAX_DOCUMENT = 64 * 1024 * 1024
STREAM_TYPES = ("text/event-stream", "application/x-ndjson", "application/jsonl")
_TEXT_KEYS = frozenset(
    (
        "content",
        "text",
        "delta",
        "arguments",
        "partial_json",
        "thinking",
        "reasoning",
        "reasoning_content",
        "refusal",
    )
)


def _decompressor(encoding: str) -> Callable[[bytes], Iterator[bytes]] | None:
    if encoding in ("", "identity"):
        return lambda chunk: iter((chunk,))
    if encoding in ("gzip", "x-gzip", "deflate"):
        inflater = zlib.decompressobj(zlib.MAX_WBITS | 32)

        def inflate(chunk: bytes) -> Iterator[bytes]:
            while piece := inflater.decompress(chunk, 1 << 20):
                yield piece
                chunk = inflater.unconsumed_tail

        return inflate
    try:  # an app that compresses in these ways has their libraries
        if encoding == "br":
            decode = import_module("brotli").Decompressor().process
        elif encoding == "zstd":
            decode = import_module("zstandard").ZstdDecompressor().decompressobj().decompress
        else:
            return None
    except ImportError:
        return None
    return lambda chunk: iter((decode(chunk),))


class UsageReader:
    def __init__(self, media_type: str, encoding: str) -> None:
        self._decompress = _decompressor(encoding)
        is_stream = media_type in STREAM_TYPES
        self._events = EventStream(lines=media_type != STREAM_TYPES[0]) if is_stream else None
        self._is_media = media_type.startswith(("audio/", "image/", "video/"))
        self._document = bytearray()
        self._reported: JsonObject = {}
        self._facts: JsonObject = {}
        self._complete, self._failed = not is_stream, False
        self._text_bytes = self._other_bytes = 0

    def feed(self, chunk: bytes) -> None:
        if self._is_media:
            return
        try:
            pieces = list(self._decompress(chunk)) if self._decompress else None
        except Exception:
            # Each decompressor has its own error; what cannot be read is estimated from its size.
            self._decompress = pieces = None
        if pieces is None:
            self._other_bytes += len(chunk) * 3
        for piece in pieces or ():
            if self._events:
                for data in self._events.feed(piece):
                    self._read(data)
            elif len(self._document) < MAX_DOCUMENT:
                self._document += piece
            else:
                self._other_bytes += len(piece)

    def _read(self, data: bytes) -> None:
        try:
            document = load_json(data)
        except ValueError:
            # Events under another type.
            if not self._events and data.lstrip().startswith((b"data:", b"event:")):
                self._events, self._complete = EventStream(), False
                for event in (*self._events.feed(data), *self._events.close()):
                    self._read(event)
            elif data != b"[DONE]":
                self._other_bytes += len(data)
            return
        for item in document if isinstance(document, list) else [document]:
            if isinstance(item, dict):
                self._note(item)
            else:
                self._other_bytes += len(str(item))

    def _note(self, event: JsonObject) -> None:
        if event.get("error") and not event.keys() & {"usage", "choices"}:
            self._failed = True
            return
        kind = str(event.get("type", ""))
        inner = event.get("response") or event.get("message")
        holder = inner if isinstance(inner, dict) and "usage" in inner else event
        usage = holder.get("usage") or holder.get("usageMetadata")
        if isinstance(usage, dict):
            self._reported |= {key: value for key, value in usage.items() if value is not None}
            if self._events:
                # Anthropic's first event and Gemini's middle ones count only what has been written so far.
                still_writing = "candidates" in event and "finishReason" not in str(
                    event["candidates"]
                )
                unfinished = "usageMetadata" in holder and still_writing
                self._complete = kind != "message_start" and not unfinished
        if tier := read_tier(holder) or read_tier(self._reported):
            self._facts["service_tier"] = tier
        output = holder.get("output")
        if isinstance(output, list) and output:
            calls = [item for item in output if isinstance(item, dict)]
            self._facts["search_queries"] = sum(
                item.get("type") == "web_search_call" for item in calls
            )
            containers = {
                str(item.get("container_id"))
                for item in calls
                if item.get("type") == "code_interpreter_call"
            }
            self._facts["code_sessions"] = len(containers)
        if isinstance(event.get("data"), list):
            self._facts["images"] = len(event["data"])
        # The other events repeat the text.
        if not kind.startswith("response.") or kind.endswith(".delta"):
            written = _text_bytes(event, bool(self._events))
            self._text_bytes += max(written, BYTES_PER_TOKEN) if written else 0

    def usage(self, expected: Usage, writes_text: bool) -> tuple[Usage, bool]:
        """What was used, and whether any of that is an estimate."""
        if self._events:
            for data in list(self._events.close()):
                self._read(data)
        elif self._document:
            self._read(bytes(self._document))
        self._document.clear()
        # A 200 that held nothing but an error.
        if self._failed and not (self._reported or self._text_bytes):
            return Usage(), False
        reported, facts = read_report(self._reported), dict(self._facts)
        images = facts.pop("images", None)
        if expected.output_images:
            facts["output_images"] = expected.output_images if images is None else images
            if "output_tokens" in reported and not reported.get("output_image_tokens"):
                reported["output_image_tokens"] = reported["output_tokens"]
        estimated = "input_tokens" not in reported and bool(
            expected.input_tokens or expected.input_audio_seconds
        )
        if "output_tokens" in reported:
            reported = {"output_audio_tokens": 0, "output_image_tokens": 0} | reported
        if (
            writes_text
            and not expected.output_tokens
            and not ("output_tokens" in reported and self._complete)
        ):
            written = -(-(self._text_bytes + self._other_bytes) // BYTES_PER_TOKEN)
            reported["output_tokens"] = max(reported.get("output_tokens", 0), written)
            estimated = estimated or bool(written) or not self._complete
        estimated = estimated or ("output_tokens" not in reported and bool(expected.output_tokens))
        return replace(expected, **(reported | facts)), estimated


def _text_bytes(document: JsonObject, in_stream: bool) -> int:
    """The length of what the model wrote. In a reply of unknown shape, all text counts."""
    known = other = 0
    pending: list[tuple[str, object]] = list(document.items())
    while pending:
        key, value = pending.pop()
        if isinstance(value, str):
            size = len(value.encode("utf-8", "replace"))
            if key in _TEXT_KEYS:
                known += size
            else:
                other += size
        elif isinstance(value, dict):
            pending += value.items()
        elif isinstance(value, list) and key != "embedding":
            pending += ((key, item) for item in value)
    is_known_shape = document.keys() & {"choices", "type", "candidates", "object", "usage"}
    return known if known or (in_stream and is_known_shape) else other
