"""Overrides, prices and keys: stored with an audit trail, and mirrored in memory so requests never read them."""

import secrets
import threading
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from hashlib import sha256
from itertools import takewhile
from typing import Any, Protocol, TypeAlias

from ..processes import PerProcess
from ..rates.cards.overrides import OverrideIndex
from ..store.base import Store, Transaction
from ..values.durations import iso_time

OVERRIDES, PRICES, KEYS, AUDIT = "overrides", "prices", "keys", "audit"
ROUTE_PRICES = "route_prices"
KEY_PREFIX = "x402k_"
_ID_PREFIXES = {OVERRIDES: "ovr_", PRICES: "price_", KEYS: "vk_", ROUTE_PRICES: "route_"}
_VERSION = "records:version"

Record: TypeAlias = dict[str, Any]


def key_hash(key: str) -> str:
    """A key has 192 random bits, so a fast hash is enough."""
    return sha256(key.encode("utf-8", "replace")).hexdigest()


def audit_id(version: int) -> str:
    return f"{version:012}"


class Watcher(Protocol):
    """What puts route prices in force."""

    @property
    def horizon(self) -> float:
        """For how many seconds a change is of interest to a worker that has missed it."""

    def follow(self, stored: dict[str, Record], changes: Sequence[Record], is_anew: bool) -> None:
        """It is called with the records locked."""

    def after_refresh(self) -> None: ...


class Records:
    had_route_prices = False  # at any time since this worker started

    def __init__(
        self, store: Store, clock: Callable[[], float], declared: Sequence[Mapping[str, object]]
    ) -> None:
        self.store, self._clock, self.declared = store, clock, declared
        self._lock = PerProcess(threading.Lock, self._after_fork)
        self._version: int | None = None
        self._all: dict[str, dict[str, Record]] = {kind: {} for kind in _ID_PREFIXES}
        self.overrides = OverrideIndex(declared)
        self.prices: dict[str, Record] = {}  # the newest of each metric and fee
        self.keys: dict[str, Record] = {}  # by the hash of their value
        self._watcher: Callable[[], Watcher | None] = lambda: None

    def watch(self, watcher: Watcher) -> None:
        """It is held weakly, since it leads back here, and a cycle would keep the store open."""
        self._watcher = weakref.ref(watcher)

    def refresh(self) -> None:
        """Catch up with the store. The audit trail doubles as the feed of changes."""
        watcher = self._watcher()
        self._catch_up(watcher)
        if watcher:
            watcher.after_refresh()

    def _catch_up(self, watcher: Watcher | None) -> None:
        with self._lock.get():
            version = self.store.transact(lambda txn: txn.get(_VERSION), write=False) or 0
            if version == self._version:
                return
            is_anew = self._version is None or version < self._version
            if self._version is None or is_anew:
                self._all = {kind: _oldest_first(self.store, kind) for kind in _ID_PREFIXES}
                changes = self._changes_within(watcher.horizon) if watcher and version else []
                self._version, stale = version, set(_ID_PREFIXES)
            else:
                changes = list(self.store.scan(AUDIT, audit_id(self._version)))
                stale = {change["kind"] for change in changes if not self._follow(change)}
            for kind in stale - {ROUTE_PRICES}:
                self._index(kind)
            self.had_route_prices |= bool(self._all[ROUTE_PRICES])
            if watcher and ROUTE_PRICES in stale:
                of_routes = [change for change in changes if change["kind"] == ROUTE_PRICES]
                watcher.follow(self._all[ROUTE_PRICES], of_routes, is_anew)

    def _changes_within(self, seconds: float) -> list[Record]:
        """Oldest first."""
        since = iso_time(max(self._clock() - seconds, 0))
        newest = self.store.scan(AUDIT, newest_first=True)
        return list(takewhile(lambda change: change["time"] >= since, newest))[::-1]

    def _after_fork(self, parents_lock: threading.Lock) -> None:
        if parents_lock.locked():  # it was in the middle of a change
            self._version = None

    def _follow(self, change: Record) -> bool:
        """Apply one change. Returns whether the look-up tables are up to date with it."""
        kind, record, self._version = change["kind"], change["after"], change["version"]
        if kind not in self._all:
            return True
        if record is None:
            self._all[kind].pop(change["record_id"], None)
            return False
        is_new = record["id"] not in self._all[kind]
        self._all[kind][record["id"]] = record
        if is_new and kind == OVERRIDES:
            self.overrides.add(record)
        return is_new and kind == OVERRIDES

    def _index(self, kind: str) -> None:
        records = self._all[kind].values()
        if kind == OVERRIDES:
            self.overrides = OverrideIndex([*self.declared, *records])
        elif kind == PRICES:
            self.prices = {
                record["billableMetricId"] or record["feeId"]: record for record in records
            }
        else:
            self.keys = {record["hash"]: record for record in records}

    def buyer_with(self, keys: Iterable[str], even_revoked: bool = False) -> str | None:
        """The id of the first of these that is a virtual key in force."""
        for key in keys:
            record = self.keys.get(key_hash(key)) if key.startswith(KEY_PREFIX) else None
            if record and (even_revoked or not record["revoked_at"]):
                return str(record["id"])
        return None

    def key_with_id(self, key_id: str) -> Record | None:
        return self._all[KEYS].get(key_id)

    def listed(self, kind: str) -> list[Record]:
        """Oldest first."""
        self.refresh()
        with self._lock.get():
            return list(self._all[kind].values())

    def create(self, kind: str, fields: Record, actor: str) -> Record:
        record_id = _ID_PREFIXES[kind] + secrets.token_hex(12)
        created = self.change(kind, record_id, lambda _: fields, actor, create=True)
        assert created is not None
        return created

    def change(
        self,
        kind: str,
        record_id: str,
        edit: Callable[[Record], Record | None],
        actor: str,
        create: bool = False,
    ) -> Record | None:
        """Replace a record by what `edit` makes of it; None deletes. Raises `KeyError` if there is no such record."""

        def work(txn: Transaction) -> Record | None:
            before = txn.load(kind, record_id)
            if before is None and not create:
                raise KeyError(record_id)
            version, now = (txn.get(_VERSION) or 0) + 1, iso_time(self._clock())
            after = edit(before or {})
            if after is not None:
                origin = before or {"order": version, "created_at": now}
                stamps = {"id": record_id, "updated_at": now}
                stamps |= {"order": origin["order"], "created_at": origin["created_at"]}
                after = after | stamps
            if before is None:
                action = "create"
            else:
                action = "delete" if after is None else "update"
            add_to_audit(txn, kind, action, before, after, actor, now)
            txn.save(kind, record_id, after)
            return after

        record = self.store.transact(work)
        self.refresh()
        return record

    def create_key(self, name: str, actor: str) -> tuple[Record, str]:
        """The record, and the key itself, which is not kept."""
        key, fields = _new_key()
        return self.create(KEYS, {"name": name} | fields, actor), key

    def rotate_key(self, key_id: str, actor: str) -> tuple[Record, str]:
        """A new value for the same buyer, even one who was revoked. The old value stops working."""
        key, fields = _new_key()
        record = self.change(KEYS, key_id, lambda record: record | fields, actor)
        assert record is not None
        return record, key

    def revoke_key(self, key_id: str, actor: str) -> Record | None:
        now = iso_time(self._clock())
        return self.change(
            KEYS, key_id, lambda key: key | {"revoked_at": key["revoked_at"] or now}, actor
        )


def add_to_audit(
    txn: Transaction,
    kind: str,
    action: str,
    before: Record | None,
    after: Record | None,
    actor: str,
    now: str,
) -> None:
    version = (txn.get(_VERSION) or 0) + 1
    change = {"version": version, "time": now, "actor": actor, "action": action, "kind": kind}
    change |= {"record_id": (before or after or {})["id"], "before": before, "after": after}
    txn.save(AUDIT, audit_id(version), change)
    txn.set(_VERSION, version)


def _new_key() -> tuple[str, Record]:
    key = KEY_PREFIX + secrets.token_hex(24)
    return key, {"hash": key_hash(key), "hint": f"{KEY_PREFIX}...{key[-4:]}", "revoked_at": None}


def _oldest_first(store: Store, kind: str) -> dict[str, Record]:
    return {
        record["id"]: record
        for record in sorted(store.scan(kind), key=lambda record: record["order"])
    }


def shown(record: Record) -> Record:
    """Without what is only for the store."""
    return {key: value for key, value in record.items() if key not in ("hash", "order")}
