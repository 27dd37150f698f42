"""Networks and assets, checked against the SDK's tables. Those load web3, so they load late."""

import re
from collections.abc import Mapping, Sequence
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
    *(84532, 11155111, 421614, 80002, 43113, 10143, 2201, 31611),
    *(72344, 51, 11142220, 1328, 11124, 31337, 181228, 5042002),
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


def is_test_money(network: str | None) -> bool | None:
    """None for an entry that moved no money, such as a charge on a tab."""
    return None if network is None else network in TEST_NETWORKS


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
    known = _known_assets(network).get(network, ())
    for entry in known:
        if wanted.lower() in ("", entry["symbol"].lower(), entry["asset"].lower()):
            _refuse_contradictions(entry, network, decimals, extra)
            return Asset(network, entry["asset"], entry["decimals"], extra)
    _refuse_another_networks(wanted, network)
    is_an_address = (EVM_ADDRESS if is_evm(network) else SOLANA_ADDRESS).fullmatch(wanted)
    if decimals is None or not is_an_address:
        symbols = ", ".join(entry["symbol"] for entry in known) or "none"
        sought = f"asset {excerpt(wanted)}" if wanted else "usual asset"
        raise ConfigError(
            f"no {sought} is known on {network} (known: {symbols}); "
            "for another dollar stablecoin, give its address as asset and its decimals in accepts"
        )
    if is_evm(network) and not (
        {"name", "version"} <= extra.keys() or extra.get("assetTransferMethod") == "permit2"
    ):
        raise ConfigError("this asset needs extra: {name: ..., version: ...}, its EIP-712 domain")
    return Asset(network, parse_address(wanted), decimals, extra)


def check_wallet(address: str, asset: Asset) -> None:
    if address.lower() == asset.address.lower():
        raise ConfigError(
            "pay_to is the asset's own address, where money is lost; give your wallet's"
        )


def _refuse_contradictions(
    known: Mapping[str, Any], network: str, decimals: int | None, extra: Mapping[str, Any]
) -> None:
    symbol = known["symbol"]
    if decimals not in (None, known["decimals"]):
        raise ConfigError(
            f"{symbol} has {known['decimals']} decimals on {network}; remove decimals"
        )
    for key in ("name", "version"):
        if key in known and str(extra.get(key, known[key])) != known[key]:
            raise ConfigError(
                f"the {key} of {symbol} on {network} is {known[key]!r}, and a payment signed for "
                f"another is void; remove {key} from extra"
            )
    method = extra.get("assetTransferMethod", "permit2")
    if known.get("asset_transfer_method") == "permit2" and method != "permit2":
        raise ConfigError(
            f"{symbol} moves only through Permit2 on {network}; remove assetTransferMethod from extra"
        )


def _refuse_another_networks(address: str, network: str) -> None:
    """Unless we know no such asset here: a token may have one address on many chains, or on a fork."""
    by_network = _known_assets(network)
    symbols_here = {entry["symbol"] for entry in by_network.get(network, ())}
    for other, entries in by_network.items():
        for entry in entries:
            if entry["asset"].lower() == address.lower() and entry["symbol"] in symbols_here:
                raise ConfigError(
                    f"this is the address of {entry['symbol']} on {other}, not on {network}; "
                    f"write asset: {entry['symbol']}"
                )


def _known_assets(network: str) -> Mapping[str, Sequence[Mapping[str, Any]]]:
    """By network, for all those of this one's kind."""
    if is_evm(network):
        from x402.mechanisms.evm.default_assets import DEFAULT_ASSETS

        return DEFAULT_ASSETS
    try:
        import solders  # noqa: F401
        from x402.mechanisms.svm.default_assets import DEFAULT_ASSETS as SOLANA_ASSETS
    except ImportError:
        raise ConfigError("Solana needs the svm extra; install x402-pricing[svm]") from None
    return SOLANA_ASSETS
