"""Networks and assets, checked against the SDK's tables. Those load web3, so they load late."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from ..errors import ConfigError, excerpt
from ..values.addresses import EVM_ADDRESS, SOLANA_ADDRESS, parse_address

DEFAULT_NETWORK = "eip155:84532"
_SOLANA_DEVNET = "solana:EtWTRABZaYq6iMfeYKouRu166VU2xqa1"
_SOLANA_TESTNET = "solana:4uhcVJyU9pJkvQyS88uRDiswHXSCkY3z"
_SOLANA = {
    "solana": "solana:5eykt4UsFv8P8NJdTREpY1vzqKqZKvdp",
    "solana-devnet": _SOLANA_DEVNET,
    "solana-testnet": _SOLANA_TESTNET,
}
_EVM_TEST_CHAINS = (
    84532,
    11155111,
    421614,
    80002,
    43113,
    10143,
    2201,
    31611,
    72344,
    51,
    11142220,
    1328,
    11124,
    31337,
)
SOLANA_NETWORKS = tuple(_SOLANA.values())
TEST_NETWORKS = (
    *(f"eip155:{chain}" for chain in _EVM_TEST_CHAINS),
    _SOLANA_DEVNET,
    _SOLANA_TESTNET,
)


class Asset(NamedTuple):
    """A dollar stablecoin on one network."""

    network: str
    address: str
    decimals: int
    extra: Mapping[str, Any]


class Payee(NamedTuple):
    """One way to be paid."""

    asset: Asset
    address: str


def is_evm(network: str) -> bool:
    return network.startswith("eip155:")


def takes_authorizations(extra: Mapping[str, object]) -> bool:
    """Whether an EVM asset with this `extra` moves under EIP-3009, and not through Permit2."""
    return extra.get("assetTransferMethod", "eip3009") == "eip3009"


def fits(address: str, network: str) -> bool:
    return address.startswith("0x") == is_evm(network)


def parse_network(text: str) -> str:
    """The CAIP-2 id of a network, given that or its name."""
    name = re.sub(r"[_\s]+", "-", text.strip().lower())
    if re.fullmatch(r"eip155:[1-9][0-9]{0,18}", name):
        return name
    if re.fullmatch(r"[1-9][0-9]{0,18}", name):
        raise ConfigError(f'a chain\'s id alone names no network; write "eip155:{name}"')
    for solana_name, network in _SOLANA.items():
        if name in (solana_name, network.lower()):
            return network
    from x402.mechanisms.evm.v1.constants import V1_NETWORK_CHAIN_IDS

    if name not in V1_NETWORK_CHAIN_IDS:
        raise ConfigError(
            f'{excerpt(text)} is not a known network; write "base", "base-sepolia" or "eip155:CHAIN_ID"'
        )
    return f"eip155:{V1_NETWORK_CHAIN_IDS[name]}"


def find_asset(
    network: str, asset: str | None, decimals: int | None, extra: Mapping[str, Any]
) -> Asset:
    """The asset with this symbol or address, or the network's usual one."""
    wanted = (asset or "").strip()
    known = _known_assets(network)
    for entry in known:
        if wanted.lower() in ("", entry["symbol"].lower(), entry["asset"].lower()):
            if decimals not in (None, entry["decimals"]):
                raise ConfigError(
                    f"{entry['symbol']} has {entry['decimals']} decimals on {network}; remove decimals"
                )
            return Asset(network, entry["asset"], entry["decimals"], extra)
    if decimals is None or not (EVM_ADDRESS.fullmatch(wanted) or SOLANA_ADDRESS.fullmatch(wanted)):
        symbols = ", ".join(entry["symbol"] for entry in known) or "none"
        raise ConfigError(
            f"no asset {excerpt(wanted or 'by default')} is known on {network} (known: {symbols}); "
            "for another dollar stablecoin, give its address as asset and its decimals in accepts"
        )
    if is_evm(network) and not (
        {"name", "version"} <= extra.keys() or extra.get("assetTransferMethod") == "permit2"
    ):
        raise ConfigError("this asset needs extra: {name: ..., version: ...}, its EIP-712 domain")
    return Asset(network, parse_address(wanted), decimals, extra)


def _known_assets(network: str) -> list[Mapping[str, Any]]:
    if is_evm(network):
        from x402.mechanisms.evm.default_assets import DEFAULT_ASSETS

        return list(DEFAULT_ASSETS.get(network, ()))
    try:
        import solders  # noqa: F401
        from x402.mechanisms.svm.default_assets import DEFAULT_ASSETS as SOLANA_ASSETS
    except ImportError:
        raise ConfigError("Solana needs the svm extra; install x402-pricing[svm]") from None
    return list(SOLANA_ASSETS.get(network, ()))
