"""A filter of payments, as an operator writes it."""

import re
from datetime import datetime

from ..errors import ConfigError, excerpt, under
from ..ledger.entries import PAYMENT_ID, STATES
from ..ledger.search import Filter
from ..rates.layers import timestamp


def read_filter(
    state: str | None,
    route: str | None,
    payer: str | None,
    buyer: str | None,
    transaction: str | None,
    attention: bool | None,
    since: str | None,
    before: str | None,
) -> Filter:
    """Empty text, as a form sends it, is no filter."""
    with under("state"):
        if state and state not in STATES:
            raise ConfigError(f"{excerpt(state)} is not a state; use one of {', '.join(STATES)}")
    with under("before"):
        if before and not re.fullmatch(PAYMENT_ID, before):
            raise ConfigError(f"{excerpt(before)} is not a payment's id; for a time, use since")
    return Filter(
        state=state or None,
        route=route or None,
        payer=payer or None,
        buyer=buyer or None,
        transaction=(transaction or "").strip() or None,
        attention=attention,
        since=_read_time(since) if since else None,
        before=before or None,
    )


def _read_time(text: str) -> float:
    with under("since"):
        try:
            return timestamp(datetime.fromisoformat(text))
        except (ValueError, OverflowError):
            raise ConfigError(
                f"{excerpt(text)} is not a time; write 2026-01-31 or 2026-01-31T09:00"
            ) from None
