"""Details that come to light after an entry's last write, such as a late note or a broken connection."""

from collections.abc import Sequence
from functools import partial

from ...store.base import Store, Transaction, in_pages
from ..entries import Details
from ..stored import load_entry, save_entry


class LateDetails:
    """They wait for the next round of upkeep, and share its commit. Any thread may add or write them."""

    def __init__(self) -> None:
        self._waiting: dict[str, Details] = {}

    def __len__(self) -> int:
        return len(self._waiting)

    def add(self, payment_id: str, details: Details) -> None:
        """In place of any that wait."""
        self._waiting[payment_id] = details

    def of(self, payment_id: str) -> Details | None:
        return self._waiting.get(payment_id)

    def note_written(self, payment_id: str, details: Details) -> None:
        # Taken out and put back, since another thread may add newer ones between any two steps.
        waiting = self._waiting.pop(payment_id, details)
        if waiting != details:
            self._waiting.setdefault(payment_id, waiting)

    def write(self, store: Store) -> None:
        for page in in_pages(list(self._waiting)):
            for payment_id, details in store.transact(partial(self._write, page)).items():
                self.note_written(payment_id, details)

    def _write(self, payment_ids: Sequence[str], txn: Transaction) -> dict[str, Details]:
        """They are taken only now, since their worker may have written newer ones."""
        written = {each: details for each in payment_ids if (details := self.of(each))}
        for payment_id, details in written.items():
            add_details(txn, payment_id, details)
        return written

    def clear(self) -> None:
        self._waiting.clear()


def add_details(txn: Transaction, payment_id: str, details: Details) -> None:
    if entry := load_entry(txn, payment_id):
        save_entry(txn, entry._replace(details=details.added_to(entry.details)))
