"""Telling the store of the routes that no settings file has, for an admin API in a process of its own.

They are filed under the app's top-level wallets, so that such a process finds no other seller's.
"""

import time
from collections.abc import Sequence

from ...config.settings import Settings
from ...errors import StoreError, log
from ...store.base import Store, Transaction
from ...web.tool_request import TOOL
from .following import OwnRoute
from .originals import Original, mark_of_payees

DAY = 86_400
_KEPT_FOR = 30  # days since a worker last had the route
_RETRY_AFTER = 60.0


class Announcer:
    def __init__(self, store: Store, settings: Settings) -> None:
        self._store, self._settings = store, settings
        self._count, self._due_at = -1, 0.0

    def is_due(self, count: int) -> bool:
        """`count` is how many routes there are."""
        return count != self._count or time.time() >= self._due_at

    def announce(self, routes: Sequence[OwnRoute]) -> None:
        self._count, self._due_at = len(routes), time.time() + _RETRY_AFTER
        originals = [
            own.original for own in routes if own.is_in_code or not self._is_in_the_file(own)
        ]
        try:
            if originals:
                _write(self._store, self._settings, originals)
        except StoreError as error:
            log.debug("the routes were not announced to the admin API: %s", error)
        else:
            self._due_at = time.time() + DAY

    def _is_in_the_file(self, own: OwnRoute) -> bool:
        is_a_tool = own.route.definition.method == TOOL
        return self._settings._sources.is_in_a_file("tools" if is_a_tool else "routes")


def _write(store: Store, settings: Settings, originals: Sequence[Original]) -> None:
    """It writes nothing if the store has heard the same today."""
    key, today = _key(settings), int(settings.clock() // DAY)
    fresh: dict[str, dict[str, object]] = {}
    alike: dict[str, list[object]] = {}
    for original in originals:
        alike.setdefault(original.name, []).append(original._asdict())
        fresh[original.name] = {"day": today, "routes": alike[original.name]}

    def is_news(txn: Transaction) -> bool:
        return not fresh.items() <= (txn.get(key) or {}).items()

    def write(txn: Transaction) -> None:
        known = (txn.get(key) or {}).items()
        txn.set(
            key, {name: each for name, each in known if _is_current(each["day"], today)} | fresh
        )

    if store.transact(is_news, write=False):
        store.transact(write)


def announced(store: Store, settings: Settings) -> list[Original]:
    known = store.transact(lambda txn: txn.get(_key(settings)), write=False) or {}
    today = int(settings.clock() // DAY)
    return [
        Original._make(fields.get(name) for name in Original._fields)
        for each in known.values()
        if _is_current(each["day"], today)
        for fields in each["routes"]
    ]


def _is_current(day: int, today: int) -> bool:
    return today - day <= _KEPT_FOR


def _key(settings: Settings) -> str:
    return f"routes:{mark_of_payees(settings.payees)}"
