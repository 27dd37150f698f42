"""From a route's payees to its till, and from a tab's till back to the payees of its bill."""

from collections.abc import Collection, Sequence

from ..values.tills import MAIN_NETWORKS, Till
from .networks import Payee, fits


class KnownPayees:
    """Those of every route of one shop."""

    def __init__(self, top_level: Sequence[Payee], top_level_wallets: Collection[str]) -> None:
        self._top_level = top_level
        self._top_level_wallets = top_level_wallets
        self._by_way: dict[tuple[str, str], list[Payee]] = {}
        self.add(top_level)

    def add(self, payees: Sequence[Payee]) -> None:
        """The first to name a network and a wallet says in which assets that is paid."""
        ways = [self._way(payee.asset.network, payee.address) for payee in payees]
        for way in ways:
            paid_so = [payee for payee, its_way in zip(payees, ways, strict=True) if its_way == way]
            self._by_way.setdefault(way, paid_so)

    def till_of(self, payees: Sequence[Payee], pay_to: str | None = None) -> Till:
        """`pay_to` is a rule's."""
        ways = (
            self._way(asset.network, pay_to or address)
            for asset, address in payees
            if fits(pay_to or address, asset.network)
        )
        return Till(tuple(dict.fromkeys(ways)))

    def payees_of(self, till: Till) -> list[Payee]:
        """None at all if this shop takes no such money: the debt is another app's, or was only play."""
        payees = [payee for way in till.ways for payee in self._paid_by(way)]
        is_real = any(network in MAIN_NETWORKS for network, _ in till.ways)
        if payees or till.owner or not is_real:
            return payees
        return [payee for payee in self._top_level if payee.asset.network in MAIN_NETWORKS]

    def _way(self, network: str, wallet: str) -> tuple[str, str]:
        return network, "" if wallet in self._top_level_wallets else wallet

    def _paid_by(self, way: tuple[str, str]) -> list[Payee]:
        network, wallet = way
        if way in self._by_way or not wallet:
            return self._by_way.get(way, [])
        # A rule's wallet, or one that a route has had: it is owed all the same.
        alike = (payees for (other, _), payees in list(self._by_way.items()) if other == network)
        return [payee._replace(address=wallet) for payee in next(alike, [])]
