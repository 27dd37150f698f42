"""Wallet addresses."""

import re
from collections.abc import Mapping
from functools import lru_cache
from typing import Annotated, TypeAlias

from ..errors import ConfigError, excerpt

AddressLike: TypeAlias = Annotated[str, "Address"]

EVM_ADDRESS = re.compile(r"0[xX][0-9a-fA-F]{40}")
SOLANA_ADDRESS = re.compile(r"[1-9A-HJ-NP-Za-km-z]{32,44}")


@lru_cache(maxsize=4096)
def checksummed(address: str) -> str:
    from eth_utils.address import to_checksum_address

    return str(to_checksum_address(address.lower()))


def parse_address(value: object) -> str:
    if isinstance(value, list) and any(isinstance(item, Mapping) for item in value):
        raise ConfigError("payout splits are not supported; pay one address and split from there")
    if callable(value):
        raise ConfigError("only a route's own pay_to may be a function; write an address here")
    text = value.strip() if isinstance(value, str) else ""
    if EVM_ADDRESS.fullmatch(text):
        digits = text[2:]
        if digits not in (digits.lower(), digits.upper(), checksummed(text)[2:]):
            raise ConfigError(
                f"the address {text} fails its checksum, so it has a typo; copy it again"
            )
        if not int(digits, 16):
            raise ConfigError("money sent to the zero address is lost; write your wallet's address")
        return checksummed(text)
    if SOLANA_ADDRESS.fullmatch(text):
        return text
    # What stands here may be a private key pasted by mistake, so it is not repeated in full.
    raise ConfigError(
        f"{excerpt(value, 12)} is not an address; write 0x and 40 hex digits, or a Solana address"
    )
