"""A channel's id, a voucher's digest and who signed it, as the escrow works them out.

The hashing is by hand, since the SDK's general encoder takes many times as long as all the rest.
"""

import re
from collections.abc import Callable, Mapping
from functools import cache, lru_cache

from eth_hash.auto import keccak

ESCROW = "0x4020074e9dF2ce1deE5A9C1b5c3f541D02a10003"

_DOMAIN = b"EIP712Domain(string name,string version,uint256 chainId,address verifyingContract)"
_CONFIG_TYPE = keccak(
    b"ChannelConfig(address payer,address payerAuthorizer,address receiver,"
    b"address receiverAuthorizer,address token,uint40 withdrawDelay,bytes32 salt)"
)
_VOUCHER_TYPE = keccak(b"Voucher(bytes32 channelId,uint128 maxClaimableAmount)")
_ADDRESSES = ("payer", "payerAuthorizer", "receiver", "receiverAuthorizer", "token")
CURVE_ORDER = 0xFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFEBAAEDCE6AF48A03BBFD25E8CD0364141
_HEX = re.compile("0x[0-9a-fA-F]*")


def channel_id(config: Mapping[str, object], network: str) -> str:
    """The id of a payload's `channelConfig`, in lower case. Raises `ValueError` if it is malformed."""
    addresses = b"".join(_address(config.get(name)) for name in _ADDRESSES)
    delay = _number(config.get("withdrawDelay"), bits=40)
    salt = _bytes(config.get("salt"), 32)
    return "0x" + _digest(_CONFIG_TYPE + addresses + delay + salt, network).hex()


def voucher_digest(channel: str, ceiling: int, network: str) -> bytes:
    """What a buyer signs. Raises `ValueError` for an id or a ceiling that the escrow cannot hold."""
    return _digest(_VOUCHER_TYPE + _bytes(channel, 32) + _number(ceiling, bits=128), network)


def signer_of(digest: bytes, signature: object) -> str | None:
    """The address that signed, in lower case, or `None` if the escrow would refuse the signature."""
    try:
        raw = _bytes(signature, 65)
        if not is_canonical(raw):
            return None
        public_key = _recovery()(digest, raw[:64] + bytes([raw[64] - 27]))
    except ValueError:
        return None
    return _address_of(public_key)


@lru_cache(maxsize=4096)  # a buyer signs again and again, and this hash shows in the benchmark
def _address_of(public_key: bytes) -> str:
    return "0x" + keccak(public_key)[12:].hex()


def is_canonical(signature: bytes) -> bool:
    """Libraries recover a signer from several spellings of a signature. The escrow takes one."""
    if len(signature) != 65:
        return False
    r, s = int.from_bytes(signature[:32]), int.from_bytes(signature[32:64])
    return 0 < r < CURVE_ORDER and 0 < s <= CURVE_ORDER // 2 and signature[64] in (27, 28)


@cache
def _recovery() -> Callable[[bytes, bytes], bytes]:
    """Gives a public key or raises `ValueError`. coincurve is a hundred times as fast."""
    try:
        from coincurve import PublicKey
    except ImportError:
        return _recover_in_python

    def recover(digest: bytes, signature: bytes) -> bytes:
        key = PublicKey.from_signature_and_message(signature, digest, hasher=None)
        return key.format(compressed=False)[1:]

    return recover


def _recover_in_python(digest: bytes, signature: bytes) -> bytes:
    from eth_keys.backends.native.ecdsa import ecdsa_raw_recover
    from eth_keys.exceptions import BadSignature

    r, s = int.from_bytes(signature[:32]), int.from_bytes(signature[32:64])
    try:
        key = ecdsa_raw_recover(digest, (signature[64], r, s))
    except BadSignature:
        raise ValueError("no key made this signature") from None
    if not any(key):  # the point at infinity, which the chain refuses
        raise ValueError("no key made this signature")
    return key


def _digest(fields: bytes, network: str) -> bytes:
    return keccak(b"\x19\x01" + _domain(network) + keccak(fields))


@lru_cache(maxsize=64)
def _domain(network: str) -> bytes:
    chain = _number(int(network.removeprefix("eip155:")), bits=256)
    names = keccak(b"x402 Batch Settlement") + keccak(b"1")
    return keccak(keccak(_DOMAIN) + names + chain + _address(ESCROW))


def _address(given: object) -> bytes:
    return bytes(12) + _bytes(given, 20)


def _bytes(given: object, size: int) -> bytes:
    if not (isinstance(given, str) and len(given) == 2 + 2 * size and _HEX.fullmatch(given)):
        raise ValueError(f"expected {size} bytes in hex")
    return bytes.fromhex(given[2:])


def _number(given: object, bits: int) -> bytes:
    if type(given) is not int or not 0 <= given < 1 << bits:
        raise ValueError(f"expected a whole number of at most {bits} bits")
    return given.to_bytes(32)
