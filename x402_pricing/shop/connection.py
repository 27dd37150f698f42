"""The store as a running shop uses it: it may be down at the start, and it holds the workers' shared secret."""

import secrets
from collections.abc import Callable

from ..errors import ConfigError, StoreError
from ..store.base import Store, Transact, Transaction
from ..values.sealing import Seals


class StoreConnection:
    def __init__(self, store: Store, configured_secrets: list[str]) -> None:
        self.store = store
        self.ready = False
        self._has_own_secret = bool(configured_secrets)
        # Until the store yields the shared secret, this worker's quotes are good only with this worker.
        self.seals = Seals(configured_secrets or [secrets.token_hex(32)])

    def open(self) -> None:
        try:
            self.store.prepare()
        except ConfigError:
            self.ready = False
            raise
        if not self._has_own_secret:
            shared = self.store.transact(lambda txn: txn.get("secret"), write=False)
            shared = shared or self.store.transact(self._offer_secret)
            self.seals.prefer([shared])
        self.ready = True

    def transaction(self, work: Callable[[Transaction], object], write: bool) -> Transact:
        return Transact(self.store, work if self.ready else _not_ready, write)

    def _offer_secret(self, txn: Transaction) -> str:
        secret: str = txn.get("secret") or self.seals.secrets[0]
        txn.set("secret", secret)
        return secret


def _not_ready(txn: Transaction) -> None:
    raise StoreError("the store has not been opened yet")
