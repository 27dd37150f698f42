"""Taking what is due up front only once FastAPI has validated the request and run its dependencies.

FastAPI has no hook at that point, so its `solve_dependencies` is wrapped, as tracing libraries do.
That is done only in a process that has such a price.
"""

from functools import wraps
from typing import Any

from fastapi import HTTPException, routing

from x402_pricing.shop.for_web import SOLD, before_handler, drive_async

_is_wrapped = False


def is_called_after_validation() -> bool:
    return _is_wrapped


def call_after_validation() -> bool:
    """Gives whether it will. If not, payments are taken before FastAPI sees the request."""
    global _is_wrapped
    solve = getattr(routing, "solve_dependencies", None)
    if _is_wrapped or solve is None:
        return _is_wrapped

    @wraps(solve)
    async def solve_and_call(*args: Any, **kwargs: Any) -> Any:
        solved = await solve(*args, **kwargs)
        scope = getattr(kwargs.get("request"), "scope", {})
        if SOLD in scope and not solved.errors and not await drive_async(before_handler(scope)):
            raise HTTPException(402)  # the middleware sends the refusal in its place
        return solved

    vars(routing)["solve_dependencies"] = solve_and_call
    _is_wrapped = True
    return True
