"""A facilitator's words, made safe to store and to log, and what a seller should do about them."""

import re
from collections.abc import Iterable

ALLOWANCE_REQUIRED = "permit2_allowance_required"
AMOUNT_TOO_LOW = "amount_too_low"
HEADERS_FAILED = "no_credentials"
UNREACHABLE = "facilitator_unreachable"

# Clients answer only the SDK's spelling with an approval.
_SPELLINGS = {"invalid_exact_evm_permit2_payload_allowance_required": ALLOWANCE_REQUIRED}
# Signatures, tokens and keys are all long runs without a space. So are reasons, which have no digits.
_MAY_BE_SECRET = re.compile(r"https?://\S+|(?=[\w+/=.-]*[0-9A-Z])[\w+/=.-]{24,}")

_CHECK_CREDENTIALS = (
    "check the facilitator's credentials (for cdp, CDP_API_KEY_ID and CDP_API_KEY_SECRET) "
    "and this machine's clock"
)
_ADD_BILLING = "add a payment method or credit to your account with the facilitator"
_CHECK_URL = "check the facilitator's URL"
_FIXES_BY_REASON = {
    AMOUNT_TOO_LOW: "set min_charge to the facilitator's minimum",
    UNREACHABLE: "check the facilitator's URL, and any proxy or certificate variables",
    "asset_not_deployed_contract": "check the asset's address and network in accepts",
    "missing_eip712_domain": "give the asset's name and version under extra, in accepts",
    "unauthorized": _CHECK_CREDENTIALS,
    "payment_method_required": _ADD_BILLING,
    "request_blocked_by_location": "use a facilitator that serves this machine's country",
}
_FIXES_BY_STATUS = {
    401: _CHECK_CREDENTIALS,
    402: _ADD_BILLING,
    403: _CHECK_CREDENTIALS,
    404: _CHECK_URL,
    405: _CHECK_URL,
    407: "check the credentials in HTTPS_PROXY",
    429: "ask the facilitator for a higher rate limit",
}


def reason_code(text: str | None) -> str:
    """A facilitator's free text may quote the signature, which must stay out of logs and the ledger."""
    code = re.sub(r"(0x)?[0-9a-fA-F]{64,}|[^\w .:-]", "_", (text or "unspecified")[:1000])[:100]
    return _SPELLINGS.get(code, code)


def without_secrets(message: str, secrets: Iterable[str]) -> str:
    for secret in secrets:
        if len(secret) >= 6:
            message = message.replace(secret, "...")
    return message


def cleaned(message: str) -> str:
    """One short line."""
    line = " ".join(_MAY_BE_SECRET.sub("...", message[:1000]).split())
    return "".join(letter for letter in line if letter.isprintable())[:200]


def fix_for(reason: str, status: int) -> str | None:
    return _FIXES_BY_REASON.get(reason) or _FIXES_BY_STATUS.get(status)
