"""One line of what a live check finds."""

from typing import Literal, NamedTuple


class Result(NamedTuple):
    level: Literal["ok", "warning", "problem"]
    text: str
