"""Whose money a price is, and on which networks it is paid. Passes and tabs remember that."""

from collections.abc import Sequence
from typing import NamedTuple

# A dollar on one of these is as good as on another. Any other network may be a test network.
_MAIN_CHAINS = (
    *(1, 10, 14, 50, 56, 137, 143, 988, 1329, 2741, 3338, 4326, 4689, 5042, 8453),
    *(31612, 36900, 38833, 42161, 42220, 43114, 190415, 723487),
)
MAIN_NETWORKS = frozenset(
    [*(f"eip155:{chain}" for chain in _MAIN_CHAINS), "solana:5eykt4UsFv8P8NJdTREpY1vzqKqZKvdp"]
)
_REAL = "main networks"


class Till(NamedTuple):
    # Each is a network and a wallet. "" is the top-level wallet, so that a seller may replace that one.
    ways: tuple[tuple[str, str], ...]

    @classmethod
    def load(cls, data: Sequence[Sequence[Sequence[str]]] | None) -> "Till | None":
        return cls(tuple((network, wallet) for network, wallet in data[0])) if data else None

    @property
    def owner(self) -> str:
        """Its own wallets, or "" if it has none."""
        return " ".join(sorted({wallet for _, wallet in self.ways if wallet}))

    @property
    def kinds_of_money(self) -> frozenset[str]:
        return frozenset(_REAL if network in MAIN_NETWORKS else network for network, _ in self.ways)

    @property
    def label(self) -> str:
        """The same for tills whose debts may be added up."""
        networks = f"on {', '.join(sorted(self.kinds_of_money))}"
        return f"{networks} to {self.owner}" if self.owner else networks

    def is_good_at(self, asked: "Till") -> bool:
        """Real money is good anywhere, and any other only where it is accepted."""
        return self.kinds_of_money <= {_REAL, *asked.kinds_of_money}

    def has_the_owner_of(self, other: "Till") -> bool:
        own, others = self.owner.split(), other.owner.split()
        return own == others or not set(own).isdisjoint(others)
