"""Each answer is in the shape that its facilitator's source or specification gives it."""

import re
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from x402.mechanisms.evm import constants as evm
from x402.mechanisms.svm import constants as svm

from x402_pricing.protocol.facilitator.reason_table import MEANINGS, Meaning
from x402_pricing.protocol.facilitator.verdicts import Answer, read_settlement, read_verification

HASH = "0x" + "ab" * 32


def failure(reason, **more):
    return {"success": False, "errorReason": reason, **more}


@pytest.mark.parametrize(
    ("status", "fields", "meaning"),
    [
        (200, {"success": True}, "ACCEPTED"),
        (500, {"success": True, "transaction": HASH, "network": None}, "ACCEPTED"),
        (200, {"success": "true"}, "UNCERTAIN"),
        (200, {"success": 0, "errorReason": "insufficient_funds"}, "UNCERTAIN"),
        (200, {"success": False}, "UNCERTAIN"),
        (200, failure("a_reason_from_the_future"), "UNCERTAIN"),
        (400, failure("insufficient_funds_probably"), "UNCERTAIN"),
        (500, failure("insufficient_funds"), "WALLET"),
        (200, failure("invalid_exact_evm_failed_to_get_receipt", transaction=HASH), "UNCERTAIN"),
        (200, failure("invalid_exact_evm_failed_to_execute_transfer"), "UNCERTAIN"),
        (200, failure("transaction_failed"), "UNCERTAIN"),
        (200, failure("transaction_failed", transaction=HASH), "FAILED"),
        (200, failure("transaction_failed", transaction="5VERv8NMvzbJMEkV"), "UNCERTAIN"),
        (
            200,
            failure("transaction_failed", transaction=HASH, errorMessage="settlement_pending, but"),
            "PENDING",
        ),
        (
            200,
            failure(
                "transaction_failed", errorMessage="insufficient funds for gas * price + value"
            ),
            "FACILITATOR",
        ),
        # CDP
        (400, failure("settle_exact_failed_onchain", transaction=HASH), "FAILED"),
        (400, failure("settle_exact_node_failure"), "UNCERTAIN"),
        (202, failure("settlement_pending", transaction=HASH), "PENDING"),
        (202, {"success": True, "errorReason": "settlement_pending"}, "PENDING"),
        (402, {"errorType": "payment_method_required", "errorMessage": "Add one."}, "SETUP"),
        (402, {"errorType": "settlement_failed"}, "UNCERTAIN"),
        (400, {"errorType": "invalid_request"}, "SETUP"),
        (429, {"errorType": "rate_limit_exceeded"}, "FACILITATOR"),
        (500, {"errorType": "internal_server_error"}, "UNCERTAIN"),
        (503, {"errorType": "service_unavailable"}, "UNCERTAIN"),
        # The Go facilitator
        (500, {"error": "invalid_exact_evm_insufficient_balance: the wallet has 0"}, "WALLET"),
        (500, {"error": "context deadline exceeded"}, "UNCERTAIN"),
        (200, {"error": "insufficient_funds"}, "UNCERTAIN"),
        # x402-rs
        (500, failure("unexpected_error", network="", transaction="", payer=""), "UNCERTAIN"),
        (412, {"success": False, "error_reason": "permit2_allowance_required"}, "WALLET"),
        # A proxy in front of any
        (401, {}, "SETUP"),
        (404, {"detail": "Not Found"}, "SETUP"),
        (429, {}, "FACILITATOR"),
        (400, {}, "UNCERTAIN"),
        (502, {}, "UNCERTAIN"),
    ],
)
def test_what_a_settlements_answer_means(status, fields, meaning):
    assert read_settlement(Answer(status, fields)).meaning.name == meaning


def test_both_spellings_of_a_missing_allowance_are_the_one_that_clients_act_on():
    answer = {
        "isValid": False,
        "invalidReason": "invalid_exact_evm_permit2_payload_allowance_required",
    }
    assert read_verification(Answer(400, answer)).reason == evm.ERR_PERMIT2_ALLOWANCE_REQUIRED


def test_the_table_has_the_python_facilitators_reasons_about_a_wallet():
    reasons = [
        evm.ERR_INSUFFICIENT_BALANCE,
        evm.ERR_PERMIT2_INSUFFICIENT_BALANCE,
        evm.ERR_INVALID_SIGNATURE,
        evm.ERR_PERMIT2_ALLOWANCE_REQUIRED,
        svm.ERR_MINT_MISMATCH,
    ]
    assert {MEANINGS[reason] for reason in reasons} == {Meaning.WALLET}
    assert MEANINGS[evm.ERR_NONCE_ALREADY_USED] is Meaning.SPENT


# A constant, or text that is written where the answer is made.
REASON_IN_SOURCE = re.compile(r'(?:^ERR_\w+ = \(?\s*|_reason=)"([a-z0-9_]+)"', re.MULTILINE)


@pytest.mark.parametrize("constants", [evm, svm])
def test_the_table_has_every_reason_of_the_installed_sdk(constants):
    files = Path(constants.__file__).parent.rglob("*.py")
    ours = [file for file in files if "batch_settlement" not in file.parts]
    reasons = {found for file in ours for found in REASON_IN_SOURCE.findall(file.read_text())}
    assert len(reasons) > 15
    assert sorted(reasons - MEANINGS.keys()) == []


@pytest.mark.parametrize(
    ("reason", "meaning"),
    [
        (evm.ERR_FACTORY_NOT_ALLOWED, Meaning.WALLET),
        (evm.ERR_ASSET_NOT_DEPLOYED_CONTRACT, Meaning.SETUP),
        (evm.ERR_MISSING_EIP712_DOMAIN, Meaning.SETUP),
        ("balance_check_failed", Meaning.FACILITATOR),
    ],
)
def test_a_refusal_before_anything_is_sent_is_put_to_whoever_can_mend_it(reason, meaning):
    assert read_settlement(Answer(200, failure(reason))).meaning is meaning


VALUES = st.one_of(st.none(), st.booleans(), st.integers(), st.text(), st.lists(st.text()))
NAMES = ["success", "errorReason", "errorMessage", "errorType", "error", "transaction"]


@given(st.sampled_from([200, 202, 400, 500, 502]), st.dictionaries(st.sampled_from(NAMES), VALUES))
def test_an_answer_with_no_known_reason_is_never_a_refusal_and_is_safe_to_log(status, fields):
    verdict = read_settlement(Answer(status, fields))
    assert verdict.accepted == (fields.get("success") is True)
    assert verdict.accepted or verdict.may_have_moved
    assert verdict.explain().isprintable()
