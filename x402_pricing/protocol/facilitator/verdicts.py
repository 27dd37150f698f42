"""Reading a facilitator's answer to verify or settle, whatever its status and however little it holds."""

import re
from collections.abc import Mapping, Sequence

from ...values.structs import Struct
from .reason_table import MEANINGS, REVERTED_IF_HASHED, Meaning
from .reasons import cleaned, fix_for, reason_code, without_secrets

_ACCEPTED = Meaning.ACCEPTED  # an enum's members are slow to look up, and each payment asks often
_MAY_HAVE_MOVED = (Meaning.PENDING, Meaning.SPENT, Meaning.UNCERTAIN)
# Statuses with which a server turns a request away unread.
_TURNED_AWAY = dict.fromkeys((401, 402, 403, 404, 405, 407), Meaning.SETUP)
_TURNED_AWAY[429] = Meaning.FACILITATOR
# What nodes say as they refuse a transaction whose sender cannot pay for it.
_NO_GAS = re.compile(
    r"insufficient funds for (gas|intrinsic)|exceeds the balance of the account"
    r"|gas required exceeds allowance|insufficientfundsforfee",
    re.IGNORECASE,
)
_EVM_HASH = re.compile(r"0x[0-9a-fA-F]{64}")


class Answer(Struct):
    status: int
    fields: Mapping[str, object]  # empty if the body is no JSON object
    secrets: Sequence[str] = ()  # what we sent, and an error might quote
    extension_responses: object = None  # which are for the seller alone


class Verdict(Struct):
    meaning: Meaning
    reason: str = ""
    status: int = 0  # 0 if no answer came
    message: str = ""  # safe to log
    transaction: str = ""
    fields: Mapping[str, object] = {}  # of an answer that said yes or no, and of no other
    not_listed: str | None = None  # why Bazaar refused the listing; safe to log

    @property
    def accepted(self) -> bool:
        return self.meaning is _ACCEPTED

    @property
    def may_have_moved(self) -> bool:
        return self.meaning in _MAY_HAVE_MOVED

    @property
    def is_sellers_trouble(self) -> bool:
        return self.meaning in (Meaning.FACILITATOR, Meaning.SETUP)

    def explain(self) -> str:
        """For the seller: the cause, and the fix if there is one."""
        text = self.reason
        if self.status not in (0, 200) and str(self.status) not in text:
            text += f" (HTTP {self.status})"
        if self.message:
            text += f": {self.message}"
        fix = fix_for(self.reason, self.status) if self.is_sellers_trouble else None
        return f"{text}; {fix}" if fix else text


def read_verification(answer: Answer) -> Verdict:
    valid = _field(answer, "isValid", "is_valid")
    if valid is True:
        return Verdict(Meaning.ACCEPTED, fields=answer.fields)
    if valid is not False:
        return _read_error(answer)
    reason = _text(answer, "invalidReason", "invalid_reason")
    message = _text(answer, "invalidMessage", "invalid_message", "invalidReasonDetails")
    return _read_refusal(answer, reason, message)._replace(fields=answer.fields)


def read_settlement(answer: Answer) -> Verdict:
    success = answer.fields.get("success")
    reason = _text(answer, "errorReason", "error_reason")
    if success is True and reason != "settlement_pending":
        return Verdict(Meaning.ACCEPTED, transaction=_hash(answer), fields=answer.fields)
    if not isinstance(success, bool):
        return _read_error(answer)
    message = _text(answer, "errorMessage", "error_message")
    return _read_refusal(answer, reason, message)._replace(fields=answer.fields)


def _read_refusal(answer: Answer, given_reason: str, message: str) -> Verdict:
    # Some put their message after the reason, and a colon.
    name, _, rest = given_reason.partition(":")
    if name in MEANINGS:
        given_reason, message = name, message or rest
    reason, transaction = reason_code(given_reason), _hash(answer)
    meaning = MEANINGS.get(reason, Meaning.UNCERTAIN)
    if transaction:
        if message.startswith("settlement_pending"):
            meaning = Meaning.PENDING
        elif reason in REVERTED_IF_HASHED and _EVM_HASH.fullmatch(transaction):
            meaning = Meaning.FAILED
    elif _NO_GAS.search(f"{given_reason} {message}") and not reason.startswith("erc20_approval"):
        meaning = Meaning.FACILITATOR
    return Verdict(meaning, reason, answer.status, cleaned(message), transaction)


def _read_error(answer: Answer) -> Verdict:
    """An answer that says neither yes nor no. CDP's has an `errorType`; the Go facilitator's, an `error`."""
    kind = _text(answer, "errorType")
    message = _text(answer, "errorMessage", "error", "message", "detail")
    if not kind and message.partition(":")[0] in MEANINGS:
        kind, _, message = message.partition(":")
    verdict = _read_refusal(answer, kind or f"HTTP {answer.status}", message)
    if answer.status < 400:
        return verdict._replace(meaning=Meaning.UNCERTAIN)
    # CDP also answers 402, with `settlement_failed`, for a failure at any stage.
    is_ambiguous = verdict.transaction or (kind and answer.status == 402)
    if answer.status in _TURNED_AWAY and verdict.reason not in MEANINGS and not is_ambiguous:
        return verdict._replace(meaning=_TURNED_AWAY[answer.status])
    return verdict


def _field(answer: Answer, *names: str) -> object:
    for name in names:
        value = answer.fields.get(name)
        if value is not None:
            return value
    return None


def _text(answer: Answer, *names: str) -> str:
    value = _field(answer, *names)
    return without_secrets(value, answer.secrets).strip() if isinstance(value, str) else ""


def _hash(answer: Answer) -> str:
    """It goes into the ledger and into a header."""
    transaction = answer.fields.get("transaction")
    if isinstance(transaction, str) and transaction.isascii() and transaction.isprintable():
        return transaction[:200]
    return ""
