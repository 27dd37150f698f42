"""Where a stored entry keeps the fields that the first releases lack.

Their workers fail on a key that they do not know, and may be selling beside this one. They carry
`steps` along without reading it, and leave it out of a receipt, so these fields are its last item.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from .json_codec import decode, encode_plain

_MARK = "#fields "


def steps_with(steps: Sequence[str], fields: Mapping[str, object]) -> Sequence[str]:
    return [*steps, _MARK + encode_plain(fields).decode()] if fields else steps


def may_have(stored: dict[str, Any], name: str) -> bool:
    """Without decoding them."""
    return bool(stored["steps"]) and name in stored["steps"][-1]


def unpacked(stored: dict[str, Any]) -> dict[str, Any]:
    """The entry with each field under its own key."""
    steps = stored.get("steps")
    if not (steps and steps[-1].startswith(_MARK)):
        return stored
    return {**stored, "steps": steps[:-1], **decode(steps[-1].removeprefix(_MARK))}
