"""The schemes: offering each, signing a transfer and learning whether it moved money, and a channel's escrow."""
