"""What a buyer owes, and the price of paying it early."""

from collections.abc import Iterator, Sequence
from decimal import Decimal
from functools import partial

from ..errors import RequestError
from ..flow import Flow
from ..prices.base import Price
from ..prices.context import PriceContext
from ..prices.offer import Offer
from ..store.base import Store, Transacting, Transaction, in_pages
from .accounts import Account, Billing


class Balance(Price):
    def __init__(self, transaction: Transacting, billing: Billing) -> None:
        self._transaction, self._billing = transaction, billing

    def resolve(self, context: PriceContext) -> Flow[Offer]:
        account = yield from load_account(self._transaction, context.buyer, self._billing)
        return account.bill(account.due_tabs(context.now()))

    def describe(self) -> str:
        return "the buyer's balance"


def load_account(transaction: Transacting, buyer: str | None, billing: Billing) -> Flow[Account]:
    """To read, not to change."""
    if buyer is None:
        raise RequestError(
            401, "unknown_buyer", "A tab belongs to a known buyer; send your key as a bearer token."
        )
    account: Account = yield transaction(partial(Account, buyer=buyer, billing=billing), False)
    return account


def debts_of(store: Store, buyers: Sequence[str]) -> list[Decimal]:
    return [account.owed for account in accounts_of(store, buyers)]


def accounts_of(store: Store, buyers: Sequence[str]) -> Iterator[Account]:
    """To read, not to change."""
    for page in in_pages(buyers):
        yield from store.transact(partial(_accounts, buyers=page), write=False)


def _accounts(txn: Transaction, buyers: Sequence[str]) -> list[Account]:
    return [Account(txn, buyer) for buyer in buyers]
