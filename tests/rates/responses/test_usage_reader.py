import gzip
import json
import zlib
from base64 import b64encode

import pytest
import zstandard
from google.genai.types import GenerateContentResponse
from hypothesis import given
from hypothesis import strategies as st
from openai.types import CreateEmbeddingResponse, ImagesResponse
from openai.types.responses import ResponseUsage

from x402_pricing import Usage
from x402_pricing.rates.responses.events import EventStream
from x402_pricing.rates.responses.usage_reader import UsageReader

from ...support import models
from ...support.models import checked, events

JSON, EVENTS = "application/json", "text/event-stream"
OPENAI = Usage(input_tokens=100, output_tokens=20, cache_read_tokens=40, reasoning_tokens=8)
ANTHROPIC = Usage(input_tokens=100, output_tokens=20, cache_read_tokens=40, cache_write_tokens=10)
GEMINI = Usage(
    input_tokens=100,
    output_tokens=20,
    cache_read_tokens=40,
    reasoning_tokens=8,
    input_audio_tokens=30,
)
RESPONSES_USAGE = checked(
    ResponseUsage,
    {
        "input_tokens": 100,
        "output_tokens": 20,
        "total_tokens": 120,
        "output_tokens_details": {"reasoning_tokens": 8},
    }
    | {"input_tokens_details": {"cached_tokens": 40, "cache_write_tokens": 0}},
)


def gemini(written, **candidate):
    usage = {
        "promptTokenCount": 100,
        "cachedContentTokenCount": 40,
        "thoughtsTokenCount": 8,
        "candidatesTokenCount": written,
    }
    usage["promptTokensDetails"] = [
        {"modality": "TEXT", "tokenCount": 70},
        {"modality": "AUDIO", "tokenCount": 30},
    ]
    return checked(
        GenerateContentResponse,
        {
            "candidates": [{"content": {"parts": [{"text": "é"}]}, **candidate}],
            "usageMetadata": usage,
        },
    )


GEMINI_CHUNKS = [gemini(1), gemini(12, finishReason="STOP")]
RESPONSES_EVENTS = [
    {"type": "response.created", "response": {"usage": None}},
    {"type": "response.output_text.delta", "delta": "Hello"},
    {"type": "response.completed", "response": {"usage": RESPONSES_USAGE}},
]
PLAIN = Usage(input_tokens=100, output_tokens=20)
BEDROCK_USAGE = {"inputTokens": 50, "outputTokens": 20, "totalTokens": 120}
BEDROCK_USAGE |= {"cacheReadInputTokens": 40, "cacheWriteInputTokens": 10}
COHERE_USAGE = {
    "billed_units": {"input_tokens": 100, "output_tokens": 20},
    "tokens": {"input_tokens": 600, "output_tokens": 25},
}
GROQ_USAGE = {"prompt_tokens": 100, "completion_tokens": 20, "total_tokens": 120, "queue_time": 0.1}
OLLAMA_LINES = [
    {"message": {"content": "Hello"}, "done": False},
    {"done": True, "prompt_eval_count": 100, "eval_count": 20, "eval_duration": 9},
]
CASES = [
    (JSON, json.dumps(models.openai_reply()).encode(), OPENAI),
    (EVENTS, b"".join(models.openai_stream()), OPENAI),
    ("text/plain", b"".join(models.openai_stream()), OPENAI),
    (JSON, json.dumps({"usage": RESPONSES_USAGE}).encode(), OPENAI),
    (EVENTS, b"".join(events(RESPONSES_EVENTS, named=True)), OPENAI),
    (JSON, json.dumps(models.anthropic_reply()).encode(), ANTHROPIC),
    (EVENTS, b"".join(models.anthropic_stream()), ANTHROPIC),
    (JSON, json.dumps(GEMINI_CHUNKS[-1]).encode(), GEMINI),
    (JSON, json.dumps(GEMINI_CHUNKS).encode(), GEMINI),
    (EVENTS, b"".join(events(GEMINI_CHUNKS)).rstrip(), GEMINI),
    (JSON, json.dumps({"usage": BEDROCK_USAGE}).encode(), ANTHROPIC),
    (JSON, json.dumps({"usage": COHERE_USAGE}).encode(), PLAIN),
    (JSON, json.dumps({"text": "Hi", "meta": COHERE_USAGE}).encode(), PLAIN),
    (EVENTS, b"".join(events([{"type": "message-end", "delta": {"usage": COHERE_USAGE}}])), PLAIN),
    (EVENTS, b"".join(events([{"choices": [], "x_groq": {"usage": GROQ_USAGE}}])), PLAIN),
    (JSON, json.dumps(OLLAMA_LINES[-1]).encode(), PLAIN),
    ("application/x-ndjson", "\n".join(map(json.dumps, OLLAMA_LINES)).encode(), PLAIN),
]


def read(media_type, chunks, encoding="", expected=None, writes_text=True):
    reader = UsageReader(media_type, encoding)
    for chunk in chunks:
        reader.feed(chunk)
    report = reader.report(expected or Usage(input_tokens=7), writes_text)
    return report.usage, report.estimated


def split(data, cuts):
    cuts = sorted(cut % (len(data) + 1) for cut in cuts)
    return [data[start:end] for start, end in zip([0, *cuts], [*cuts, len(data)], strict=True)]


@pytest.mark.parametrize(("media_type", "body", "usage"), CASES, ids=range(len(CASES)))
def test_every_shape_a_byte_at_a_time(media_type, body, usage):
    assert read(media_type, split(body, range(len(body)))) == (usage, False)


@given(
    st.sampled_from(CASES),
    st.sampled_from([b"\n", b"\r\n", b"\r"]),
    st.sampled_from(["", "gzip", "deflate"]),
    st.lists(st.integers(0)),
)
def test_any_split_line_end_and_compression(case, line_end, encoding, cuts):
    media_type, body, usage = case
    body = {"": bytes, "gzip": gzip.compress, "deflate": zlib.compress}[encoding](
        body.replace(b"\n", line_end)
    )
    assert read(media_type, split(body, cuts), encoding) == (usage, False)


@pytest.mark.parametrize(
    ("encoding", "compress"), [("gzip", gzip.compress), ("zstd", zstandard.compress)]
)
@given(cuts=st.lists(st.integers(0)))
def test_each_event_may_be_compressed_by_itself(encoding, compress, cuts):
    body = b"".join(map(compress, models.openai_stream()))
    assert read(EVENTS, split(body, cuts), encoding) == (OPENAI, False)


@given(
    st.lists(st.sampled_from([b"data:", b" ", b"x", b"\n", b"\r", b":", b"event: e", b"\x0b"])).map(
        b"".join
    ),
    st.lists(st.integers(0)),
)
def test_events_do_not_depend_on_where_the_bytes_are_split(data, cuts):
    def parse(chunks):
        stream = EventStream()
        return [event for chunk in chunks for event in stream.feed(chunk)] + list(stream.close())

    assert parse(split(data, cuts)) == parse([data])


KEYS = st.sampled_from(
    [
        "usage",
        "usageMetadata",
        "type",
        "response",
        "output",
        "data",
        "seconds",
        "candidates",
        *RESPONSES_USAGE,
        "cached_tokens",
        "promptTokenCount",
        *("iterations", "model", "billed_units", "inputTokens", "cost", "tool_usage", "container"),
        *(
            "promptTokensDetails",
            "modality",
            "groundingMetadata",
            "prompt_tokens",
            "duration",
            "text",
        ),
    ]
)
JUNK = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(KEYS, inner, max_size=4),
)


@given(JUNK, st.booleans())
def test_any_json_gives_a_usage(document, streamed):
    usage, _ = (
        read(EVENTS, events([document]))
        if streamed
        else read(JSON, [json.dumps(document).encode()])
    )
    assert usage.input_tokens >= usage.cache_read_tokens


@pytest.mark.parametrize(
    "error",
    [{"error": {"message": "overloaded"}}, {"type": "error", "error": {"type": "overloaded"}}],
)
def test_a_stream_that_holds_only_an_error_costs_nothing(error):
    assert read(EVENTS, events([error])) == (Usage(), False)
    assert read(EVENTS, models.openai_stream()[:2] + events([error])) == (
        Usage(input_tokens=7, output_tokens=3),
        True,
    )


def test_a_reported_zero_is_a_zero():
    body = {
        "choices": [{"message": {"content": "text"}}],
        "usage": {"prompt_tokens": 0, "completion_tokens": 0},
    }
    assert read(JSON, [json.dumps(body).encode()]) == (Usage(), False)


@pytest.mark.parametrize(
    ("media_type", "chunks", "encoding", "tokens"),
    [
        (EVENTS, models.openai_stream(with_usage=False), "", (7, 3)),
        (EVENTS, models.anthropic_stream()[:4], "", (100, 3)),
        (EVENTS, events(GEMINI_CHUNKS[:1]), "", (100, 9)),
        ("text/plain", [b"x" * 400], "", (7, 100)),
        (JSON, [b"x" * 400], "gzip", (7, 300)),
    ],
    ids=["never reported", "cut short", "unfinished", "not JSON", "unreadable"],
)
def test_what_is_not_reported_is_estimated(media_type, chunks, encoding, tokens):
    usage, estimated = read(media_type, chunks, encoding)
    assert ((usage.input_tokens, usage.output_tokens), estimated) == (tokens, True)


def test_embeddings_and_images():
    embedded = {
        "object": "list",
        "model": "m",
        "data": [{"object": "embedding", "index": 0, "embedding": [0.5]}],
    }
    embedded = checked(
        CreateEmbeddingResponse, embedded | {"usage": {"prompt_tokens": 9, "total_tokens": 9}}
    )
    assert read(JSON, [json.dumps(embedded).encode()], writes_text=False) == (
        Usage(input_tokens=9),
        False,
    )
    drawn = checked(ImagesResponse, {"created": 1, "data": [{"b64_json": "AAAA"}]})
    assert read(
        JSON, [json.dumps(drawn).encode()], expected=Usage(output_images=2), writes_text=False
    ) == (
        Usage(output_images=1),
        False,
    )


def aws_frame(document):
    headers, data = b"\x0b:event-type\x07\x00\x05chunk", json.dumps(document).encode()
    prelude = (16 + len(headers) + len(data)).to_bytes(4) + len(headers).to_bytes(4)
    frame = prelude + zlib.crc32(prelude).to_bytes(4) + headers + data
    return frame + zlib.crc32(frame).to_bytes(4)


@given(st.booleans(), st.lists(st.integers(0)))
def test_bedrocks_binary_streams(is_converse, cuts):
    own_events = [chunk.partition(b"data: ")[2] for chunk in models.anthropic_stream()]
    documents = [{"bytes": b64encode(data).decode(), "p": "abc"} for data in own_events]
    if is_converse:
        documents = [
            {"delta": {"text": "Hello"}},
            {"usage": BEDROCK_USAGE, "metrics": {"latencyMs": 9}},
        ]
    body = b"".join(map(aws_frame, documents))
    assert read("application/vnd.amazon.eventstream", split(body, cuts)) == (ANTHROPIC, False)
