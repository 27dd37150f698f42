"""Where in a user's code a price was written, which only the frame that called us can tell."""

import inspect
from types import CodeType, FrameType

from x402_pricing.errors import ConfigError

from .wrappers import decorators_of

_HELPER_DEPTH = 4  # a user's own decorator may stand between the definition and ours
_CACHES = ("flask_caching", "fastapi_cache", "aiocache", "cachetools", "cashews", "diskcache")


def place_of(frame: FrameType) -> str:
    return f"{frame.f_code.co_filename}, line {frame.f_lineno}"


def place_as_decorator(frame: FrameType) -> str | None:
    """The line of the decorator that this call is made for, or None if it is an ordinary call."""
    caller: FrameType | None = frame
    for _ in range(_HELPER_DEPTH):
        if caller is None:
            break
        if _being_defined(caller):
            return place_of(caller)
        caller = caller.f_back
    return None


def refuse_bare_decorator(price: object, frame: FrameType, advice: str) -> None:
    """With no arguments, the view would be taken for a price function."""
    code = _being_defined(frame) if callable(price) else None
    if code is None:
        return
    is_that_class = inspect.isclass(price) and price.__name__ == code.co_name
    if is_that_class or any(getattr(f, "__code__", None) is code for f in decorators_of(price)):
        raise ConfigError(f"{place_of(frame)}: {code.co_name} has no price; {advice}")


def refuse_inside_a_cache(frame: FrameType | None) -> None:
    """Its next caller would get what was paid for, and not come by the price."""
    while frame:
        package = str(frame.f_globals.get("__name__")).partition(".")[0]
        if package in _CACHES:
            raise RuntimeError(
                f"{package} caches the function that calls require_payment, so the next caller would "
                "not pay; call require_payment first, and then the cached function"
            )
        frame = frame.f_back


def _being_defined(frame: FrameType) -> CodeType | None:
    """A definition's lines begin with its decorators, and those are run by the code around it."""
    for code in frame.f_code.co_consts:
        if isinstance(code, CodeType) and code.co_name.isidentifier():
            last_line = max((line or 0 for _, _, line in code.co_lines()), default=0)
            if code.co_firstlineno <= frame.f_lineno < last_line:
                return code
    return None
