"""Reading a request's query. A filter works or is refused, so no key of a list is passed over."""

from collections.abc import Collection, Iterable
from difflib import get_close_matches

from pydantic import BaseModel

from x402_pricing.errors import excerpt

from .operations import ApiError, Operation, checked

# These ask for nothing: they get past a cache, or tell Bifrost where to read.
_HARMLESS = ("_", "_t", "t", "ts", "cb", "cachebust", "nocache", "from_memory")
# What other APIs call ours.
_MEANT = {
    "status": ("state",),
    "from": ("since",),
    "start": ("since",),
    "to": ("until",),
    "end": ("until",),
    "tz": ("time_zone",),
    "group_by": ("by",),
    "offset": ("before",),
    "page": ("offset", "before"),
    "cursor": ("offset", "before"),
    "q": ("search",),
}


def read_query(operation: Operation, pairs: Iterable[tuple[str, str]]) -> BaseModel | None:
    is_a_list = operation.method == "GET" and not operation.path.endswith(("}", ".json"))
    if not (operation.query or (is_a_list and operation.path.startswith("/api/"))):
        return None
    fields = operation.query.model_fields if operation.query else {}
    known = [field.alias or name for name, field in fields.items()]
    given: dict[str, str] = {}
    for key, value in pairs:
        if key in known:
            if given.setdefault(key, value) != value:
                raise ApiError(400, f"{key} is given twice; give it once", key)
        elif value and key not in _HARMLESS and (key, value) != ("offset", "0"):
            raise ApiError(400, f"{excerpt(key)} is not a key here; {_hint(key, known)}", key)
    return checked(operation.query, given) if operation.query else None


def _hint(key: str, known: Collection[str]) -> str:
    meant = [name for name in _MEANT.get(key, ()) if name in known]
    if close := meant or get_close_matches(key, known, 1, 0.7):
        return f"did you mean {close[0]}?"
    return f"use one of {', '.join(known)}" if known else "leave it out"
