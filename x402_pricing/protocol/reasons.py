"""What the reason means that a facilitator gives for a refusal."""

import re

_UNCERTAIN = re.compile(r"pending|unexpected|timeout|timed_out|duplicate_settlement|unknown")
_NONCE_USED = re.compile(r"nonce.*used|used.*nonce|invalid_nonce|authorization.*used")


def reason_code(text: str | None) -> str:
    """A facilitator's free text may quote the signature, which must stay out of logs and the ledger."""
    return re.sub(r"(0x)?[0-9a-fA-F]{64,}|[^\w .:-]", "_", (text or "unspecified")[:1000])[:100]


def is_nonce_used(reason: str) -> bool:
    return bool(_NONCE_USED.search(reason.lower()))


def is_uncertain(reason: str) -> bool:
    """Whether a failed settlement may have moved money all the same."""
    return bool(_UNCERTAIN.search(reason.lower())) or is_nonce_used(reason)
