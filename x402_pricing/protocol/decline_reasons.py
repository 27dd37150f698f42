"""The reasons under which a signed payment that is turned away is counted."""

from .facilitator.reason_table import MEANINGS

_OWN_REASONS = """
    invalid_payment_header invalid_payment version_2_needed terms_mismatch price_mismatch
    quote_invalid quote_expired quote_mismatch quote_used authorization_expiring authorization_void
    extension_echo_mismatch invalid_payment_identifier payment_identifier_required
    payment_identifier_used payment_already_used payment_in_progress too_many_unsettled
    payer_held_off buyer_hung_up allowance_used unknown_buyer refused no_price_yet price_failed
    too_busy over_capacity store_unavailable facilitator_unavailable
    voucher_used channel_withdrawing channel_unclaimable channel_overdue deposit_unknown
    refund_in_progress
"""
# A facilitator's reason is free text, which may quote a buyer's.
_COUNTED = frozenset([*_OWN_REASONS.split(), *MEANINGS])


def counted_as(reason: str, status: int = 402) -> str:
    """One of a fixed set of labels."""
    if reason in _COUNTED:
        return reason
    return "bad_request" if status < 500 and status != 402 else "other"
