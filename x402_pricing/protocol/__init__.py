"""x402 on the wire: networks, payment requirements, payments, receipts and the facilitator."""
