"""What a buyer owes, and the price of paying it early."""

from collections.abc import Sequence
from decimal import Decimal
from functools import partial

from ..errors import RequestError
from ..flow import Flow
from ..prices.base import Price
from ..prices.context import PriceContext
from ..prices.offer import Offer
from ..store.base import Store, Transacting
from .tabs import Account


class Balance(Price):
    def __init__(self, transaction: Transacting) -> None:
        self._transaction = transaction

    def resolve(self, context: PriceContext) -> Flow[Offer]:
        account = yield from load_account(self._transaction, context.buyer)
        return account.bill(context.now())

    def describe(self) -> str:
        return "the buyer's balance"


def load_account(transaction: Transacting, buyer: str | None) -> Flow[Account]:
    """To read, not to change."""
    if buyer is None:
        raise RequestError(
            401, "unknown_buyer", "A tab belongs to a known buyer; send your key as a bearer token."
        )
    account: Account = yield transaction(partial(Account, buyer=buyer), False)
    return account


def debts_of(store: Store, buyers: Sequence[str]) -> list[Decimal]:
    return store.transact(lambda txn: [Account(txn, each).owed for each in buyers], write=False)
