"""The reasons that facilitators give, by what they mean for the money.

They are those of Coinbase's CDP, of the official Go, TypeScript and Python facilitators, and of
x402-rs; for channels, those of the Python one and of PayAI.
A reason belongs under a meaning other than `UNCERTAIN` only if every one of those gives it
either before a transaction is sent, or after seeing it revert. One that is not here is uncertain.
"""

from enum import Enum, auto


class Meaning(Enum):
    ACCEPTED = auto()
    # No money moved:
    WALLET = auto()  # the payment is no good, or its wallet cannot pay
    EXPIRED = auto()  # which a slow handler can cause as well as a buyer
    FAILED = auto()  # the chain would not take it, and the answer does not say whose fault that is
    FACILITATOR = auto()  # the facilitator's own trouble
    SETUP = auto()  # the seller's account or settings
    # Money may have moved:
    PENDING = auto()  # a transaction is out
    SPENT = auto()  # the nonce is used: by this payment, by another, or by cancelling
    UNCERTAIN = auto()


_WALLET = """
    insufficient_funds invalid_payload invalid_format invalid_signature invalid_amount
    invalid_payment_amount invalid_payment_early invalid_x402_version unsupported_payload_type
    accepted_requirements_mismatch asset_mismatch chain_id_mismatch network_mismatch
    recipient_mismatch kyt_risk_detected self_send_not_allowed

    invalid_exact_evm_authorization_value invalid_exact_evm_insufficient_balance
    invalid_exact_evm_insufficient_funds invalid_exact_evm_network_mismatch invalid_exact_evm_payload
    invalid_exact_evm_failed_to_parse_signature invalid_exact_evm_recipient_mismatch
    invalid_exact_evm_signature invalid_exact_evm_signature_format
    invalid_exact_evm_payload_authorization_from_address_kyt
    invalid_exact_evm_payload_authorization_typed_data_message
    invalid_exact_evm_payload_authorization_valid_after invalid_exact_evm_payload_authorization_value
    invalid_exact_evm_payload_authorization_value_mismatch
    invalid_exact_evm_payload_authorization_value_too_low
    invalid_exact_evm_payload_missing_signature invalid_exact_evm_payload_recipient_mismatch
    invalid_exact_evm_payload_signature invalid_exact_evm_payload_signature_address
    invalid_exact_evm_payload_undeployed_smart_wallet eip6492_factory_not_allowed

    invalid_exact_evm_permit2_payload_allowance_required invalid_exact_evm_permit2_payload_amount
    invalid_exact_evm_permit2_payload_recipient invalid_exact_evm_permit2_payload_signature
    invalid_exact_evm_permit2_payload_spender invalid_exact_evm_permit2_payload_valid_after
    invalid_permit2_payload_format invalid_permit2_recipient_mismatch invalid_permit2_signature
    invalid_permit2_spender
    permit2_2612_amount_mismatch permit2_allowance_required permit2_amount_mismatch
    permit2_insufficient_balance permit2_invalid_amount permit2_invalid_destination
    permit2_invalid_owner permit2_not_yet_valid permit2_payment_too_early permit2_token_mismatch
    invalid_upto_evm_network_mismatch invalid_upto_evm_payload invalid_upto_evm_signature_format
    invalid_upto_evm_payload_settlement_exceeds_amount upto_amount_exceeds_permitted
    upto_facilitator_mismatch

    eip2612_asset_mismatch eip2612_deadline_expired eip2612_from_mismatch eip2612_spender_not_permit2
    invalid_eip2612_extension_format invalid_erc20_approval_extension_format
    erc20_approval_asset_mismatch erc20_approval_from_mismatch erc20_approval_insufficient_eth_for_gas
    erc20_approval_spender_not_permit2 erc20_approval_tx_invalid_calldata
    erc20_approval_tx_invalid_signature erc20_approval_tx_parse_failed
    erc20_approval_tx_signer_mismatch erc20_approval_tx_wrong_selector erc20_approval_tx_wrong_spender
    erc20_approval_tx_wrong_target

    invalid_exact_svm_payload invalid_exact_svm_payload_amount_insufficient
    invalid_exact_svm_payload_amount_mismatch invalid_exact_svm_payload_memo_count
    invalid_exact_svm_payload_memo_mismatch invalid_exact_svm_payload_mint_mismatch
    invalid_exact_svm_payload_no_transfer_instruction invalid_exact_svm_payload_recipient_mismatch
    invalid_exact_svm_payload_transaction invalid_exact_svm_payload_transaction_amount_mismatch
    invalid_exact_svm_payload_transaction_cannot_derive_receiver_ata
    invalid_exact_svm_payload_transaction_could_not_be_decoded
    invalid_exact_svm_payload_transaction_create_ata_instruction
    invalid_exact_svm_payload_transaction_create_ata_instruction_incorrect_asset
    invalid_exact_svm_payload_transaction_create_ata_instruction_incorrect_payee
    invalid_exact_svm_payload_transaction_fee_payer_included_in_instruction_accounts
    invalid_exact_svm_payload_transaction_fee_payer_transferring_funds
    invalid_exact_svm_payload_transaction_instruction_not_spl_token_transfer_checked
    invalid_exact_svm_payload_transaction_instruction_not_token_2022_transfer_checked
    invalid_exact_svm_payload_transaction_instructions
    invalid_exact_svm_payload_transaction_instructions_compute_limit_instruction
    invalid_exact_svm_payload_transaction_instructions_compute_price_instruction
    invalid_exact_svm_payload_transaction_instructions_compute_price_instruction_too_high
    invalid_exact_svm_payload_transaction_instructions_length
    invalid_exact_svm_payload_transaction_not_a_transfer_instruction
    invalid_exact_svm_payload_transaction_sender_ata_not_found
    invalid_exact_svm_payload_transaction_transfer_to_incorrect_ata
    invalid_exact_svm_payload_unknown_fourth_instruction
    invalid_exact_svm_payload_unknown_fifth_instruction
    invalid_exact_svm_payload_unknown_sixth_instruction

    invalid_exact_solana_fee_payer_mismatch invalid_exact_solana_network_mismatch
    invalid_exact_solana_payload_amount_insufficient invalid_exact_solana_payload_memo_count
    invalid_exact_solana_payload_memo_mismatch invalid_exact_solana_payload_mint_mismatch
    invalid_exact_solana_payload_no_transfer_instruction
    invalid_exact_solana_payload_recipient_mismatch invalid_exact_solana_payload_transaction
    invalid_exact_solana_payload_transaction_could_not_be_decoded
    invalid_exact_solana_payload_transaction_fee_payer_transferring_funds
    invalid_exact_solana_payload_transaction_instructions_compute_limit_instruction
    invalid_exact_solana_payload_transaction_instructions_compute_price_instruction
    invalid_exact_solana_payload_transaction_instructions_compute_price_instruction_too_high
    invalid_exact_solana_payload_transaction_instructions_length
    invalid_exact_solana_payload_unknown_fifth_instruction
    invalid_exact_solana_payload_unknown_fourth_instruction
    invalid_exact_solana_payload_unknown_sixth_instruction

    invalid_batch_settlement_evm_channel_not_found invalid_batch_settlement_evm_voucher_signature
    invalid_batch_settlement_evm_cumulative_exceeds_balance
    invalid_batch_settlement_evm_cumulative_below_claimed
    invalid_batch_settlement_evm_cumulative_amount_mismatch
    invalid_batch_settlement_evm_insufficient_balance invalid_batch_settlement_evm_refund_no_balance
    invalid_batch_settlement_evm_receive_authorization_signature
    invalid_batch_settlement_evm_payload_authorization_valid_after
    invalid_batch_settlement_evm_eip6492_factory_not_allowed batch_deposit_below_minimum
    batch_deposit_above_maximum
"""
_EXPIRED = """
    invalid_batch_settlement_evm_payload_authorization_valid_before
    invalid_payment_expired invalid_exact_evm_payload_authorization_valid_before
    invalid_exact_evm_permit2_payload_deadline permit2_deadline_expired
    settle_exact_svm_block_height_exceeded
"""
_FAILED = """
    settle_exact_failed_onchain preflight_validation_failed smart_wallet_deployment_failed
    transaction_simulation transaction_simulation_failed permit2_simulation_failed
    invalid_exact_evm_transaction_simulation_failed invalid_exact_evm_verification_failed
    invalid_exact_evm_failed_to_verify_signature invalid_upto_evm_verification_failed
    invalid_exact_svm_payload_transaction_simulation_failed
    invalid_exact_solana_transaction_simulation_failed invalid_exact_solana_verification_failed
    invalid_batch_settlement_evm_deposit_simulation_failed
    invalid_batch_settlement_evm_claim_simulation_failed
    invalid_batch_settlement_evm_refund_simulation_failed
    invalid_batch_settlement_evm_settle_simulation_failed
    invalid_batch_settlement_evm_nothing_to_settle
    invalid_batch_settlement_evm_authorizer_address_mismatch
    invalid_batch_settlement_evm_authorizer_not_configured batch_claim_too_many
    batch_claim_not_increasing batch_claim_simulation_failed
"""
_FACILITATOR = """
    invalid_batch_settlement_evm_rpc_read_failed batch_deposit_rate_limited batch_claim_rate_limited
    batch_new_channels_disabled
    rate_limit_exceeded balance_check_failed invalid_exact_evm_failed_to_check_deployment
    invalid_exact_evm_failed_to_check_nonce invalid_exact_evm_failed_to_get_balance
    invalid_exact_solana_transaction_signing_failed upto_unauthorized_facilitator
    fee_payer_not_managed_by_facilitator invalid_exact_solana_fee_payer_not_managed_by_facilitator
"""
_SETUP = """
    batch_withdraw_delay_out_of_range batch_deposit_asset_not_supported
    unauthorized forbidden payment_method_required payment_required request_blocked_by_location
    amount_too_low invalid_request invalid_payment_requirements invalid_bazaar_extension
    invalid_network invalid_scheme unsupported_chain unsupported_scheme permit2_disabled
    permit2_proxy_not_deployed sandbox_refuses_main_network
    asset_not_deployed_contract missing_eip712_domain invalid_exact_evm_failed_to_get_asset_info
    invalid_exact_evm_eip3009_not_supported invalid_exact_evm_extra_field
    invalid_exact_evm_failed_to_get_network_config invalid_exact_evm_missing_eip712_domain
    invalid_exact_evm_payload_authorization_to_address_kyt invalid_exact_evm_required_amount
    invalid_exact_evm_scheme invalid_exact_evm_token_name_mismatch
    invalid_exact_evm_token_version_mismatch invalid_exact_evm_unsupported_scheme
    invalid_upto_evm_failed_to_get_network_config invalid_upto_evm_required_amount
    invalid_upto_evm_scheme invalid_exact_svm_payload_missing_fee_payer
    invalid_exact_svm_payload_transaction_receiver_ata_not_found invalid_exact_solana_extra_field
    invalid_exact_solana_invalid_fee_payer invalid_exact_solana_payload_missing_fee_payer
    invalid_exact_solana_unsupported_scheme
"""
_PENDING = "settlement_pending"
_SPENT = """
    nonce_already_used invalid_exact_evm_nonce_already_used permit2_invalid_nonce
"""
# Listed, though any other is uncertain too, because they read like refusals.
_UNCERTAIN = """
    duplicate_settlement unexpected_error unknown_error settle_exact_node_failure
    settle_exact_evm_transaction_confirmation_timed_out
    settle_exact_svm_transaction_confirmation_timed_out
    invalid_exact_evm_failed_to_execute_transfer invalid_exact_evm_failed_to_get_receipt
    invalid_upto_evm_failed_to_get_receipt invalid_exact_evm_transfer_event_mismatch
    erc20_approval_broadcast_failed erc20_approval_tx_failed
    invalid_exact_solana_transaction_confirmation_failed invalid_exact_solana_transaction_failed
"""
# With a hash, these are an EVM transaction that reverted. Without one they stand for any error,
# such as a node's lost answer to a transaction that it did send on.
_REVERTED = """
    invalid_batch_settlement_evm_deposit_transaction_failed
    invalid_batch_settlement_evm_claim_transaction_failed
    invalid_batch_settlement_evm_refund_transaction_failed
    invalid_batch_settlement_evm_settle_transaction_failed
    transaction_failed invalid_transaction_state invalid_exact_evm_transaction_failed
    invalid_exact_evm_transaction_state invalid_upto_evm_transaction_failed
"""

MEANINGS = {
    reason: meaning
    for meaning, reasons in {
        Meaning.WALLET: _WALLET,
        Meaning.EXPIRED: _EXPIRED,
        Meaning.FAILED: _FAILED,
        Meaning.FACILITATOR: _FACILITATOR,
        Meaning.SETUP: _SETUP,
        Meaning.PENDING: _PENDING,
        Meaning.SPENT: _SPENT,
        Meaning.UNCERTAIN: _UNCERTAIN + _REVERTED,
    }.items()
    for reason in reasons.split()
}
REVERTED_IF_HASHED = frozenset(_REVERTED.split())
