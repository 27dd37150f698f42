"""What a model call used."""

import re
from dataclasses import dataclass, fields
from decimal import Decimal

from ..errors import excerpt
from ..values.money import ZERO, to_number

_SIZE = re.compile(r"([0-9]{1,5})x([0-9]{1,5})")


@dataclass(frozen=True, kw_only=True)
class Usage:
    """Counts nest: `input_tokens` includes the cached, audio and image ones, and `output_tokens` the reasoning ones."""

    input_tokens: int = 0
    output_tokens: int = 0
    cache_read_tokens: int = 0
    cache_write_tokens: int = 0
    cache_write_1h_tokens: int = 0
    cache_write_12h_tokens: int = 0
    cache_read_audio_tokens: int = 0
    cache_read_image_tokens: int = 0
    cache_write_audio_tokens: int = 0
    input_audio_tokens: int = 0
    input_image_tokens: int = 0
    input_video_tokens: int = 0  # those that were not cached
    output_audio_tokens: int = 0
    output_image_tokens: int = 0
    output_video_tokens: int = 0
    reasoning_tokens: int = 0
    citation_tokens: int = 0
    input_characters: int = 0
    input_audio_seconds: Decimal | float = ZERO
    input_video_seconds: Decimal | float = ZERO
    output_audio_seconds: Decimal | float = ZERO
    output_video_seconds: Decimal | float = ZERO
    input_images: int = 0
    output_images: int = 0
    input_pixels: int = 0
    output_pixels: int = 0
    image_size: str | None = None  # of each output image, such as "1024x1024"
    image_quality: str | None = None
    premium_image: bool = False
    video_resolution: str | None = None  # such as "1080p"
    search_queries: int = 0
    search_context_size: str | None = None
    code_sessions: int = 0
    file_searches: int = 0
    maps_queries: int = 0
    rerank_queries: int = 0
    service_tier: str | None = None
    region: str | None = None

    def __post_init__(self) -> None:
        for name in _COUNTS:
            value = getattr(self, name)
            if type(value) is not int or value < 0:
                raise ValueError(f"{name} is {excerpt(value)}; pass a whole number, zero or more")
        for name in _SECONDS:
            seconds = to_number(getattr(self, name))
            if seconds is None or seconds < 0:
                raise ValueError(
                    f"{name} is {excerpt(getattr(self, name))}; pass seconds, zero or more"
                )
            object.__setattr__(self, name, seconds)
        if self.cache_read_tokens + self.cache_write_tokens > self.input_tokens:
            raise ValueError(
                "input_tokens includes the cached tokens, so it cannot be fewer; add them to it"
            )


_COUNTS = tuple(field.name for field in fields(Usage) if field.type is int)
_SECONDS = tuple(field.name for field in fields(Usage) if field.name.endswith("_seconds"))


def dump_usage(usage: Usage) -> dict[str, object]:
    return {
        name: str(value) if name in _SECONDS else value
        for name, value in vars(usage).items()
        if value
    }


def image_sides(size: object) -> tuple[int, int] | None:
    found = _SIZE.fullmatch(size) if isinstance(size, str) else None
    return (int(found[1]), int(found[2])) if found else None
