"""The status of every engine, as JSON. Anyone may ask for it, so only what has changed is written again."""

import json
import threading
import time

from ...flow import Blocking, Flow
from ...processes import PerProcess
from .base import Snapshot
from .registry import Engine, Engines, take_all

FEW_ENGINES = 25  # while more are moving, the page is written at most once in `_KEPT_FOR` seconds
_KEPT_FOR = 1.0
_QUARTER = 900  # a scheduled base changes only on the quarter hour, as some zone's hour does
_as_json = json.JSONEncoder(default=float).encode


class StatusPage:
    def __init__(self, engines: Engines) -> None:
        self._engines = engines
        self._writing = PerProcess(threading.Lock)
        self._states: dict[Engine, Snapshot] = {}
        self._slow_parts: dict[Engine, str] = {}
        self._texts: dict[Engine, bytes] = {}  # in the order of the engines
        self._body = _page([])
        self._written_at = self._quarter = 0.0

    def body(self) -> Flow[bytes]:
        if not (self._are_many_moving() or self._writing.get().locked()):
            self._renew()
        elif not self._is_recent():
            yield Blocking(self._renew)
        return self._body

    def _are_many_moving(self) -> bool:
        return len(self._engines.to_show) > FEW_ENGINES

    def _is_recent(self) -> bool:
        return 0 <= time.time() - self._written_at < _KEPT_FOR

    def _renew(self) -> None:
        with self._writing.get():
            if not (self._are_many_moving() and self._is_recent()):
                self._write(self._engines.clock())
                self._written_at = time.time()

    def _write(self, now: float) -> None:
        engines, has_changed = self._engines, False
        moving = take_all(engines.to_show)
        if now // _QUARTER != self._quarter:
            self._quarter, moving = now // _QUARTER, [*moving, *engines.by_name.values()]
        if len(self._texts) < len(engines.by_name):
            self._texts = dict.fromkeys(list(engines.by_name.values()), b"") | self._texts
        for engine in moving:
            if engines.by_name.get(engine.name) is not engine:  # it has been retired
                has_changed |= self._texts.pop(engine, None) is not None
                self._states.pop(engine, None)
                continue
            state = engine.state(now)
            if not state.is_at_rest:
                engines.to_show.add(engine)
            if state != self._states.get(engine):
                self._show(engine, state)
                has_changed = True
        if has_changed:
            self._body = _page(list(filter(None, self._texts.values())))

    def _show(self, engine: Engine, state: Snapshot) -> None:
        before = self._states.get(engine)
        if before is None or before.slow_key != state.slow_key:
            self._slow_parts[engine] = _members(state.slow_parts())
        members = f"{_members(state.prices())}, {self._slow_parts[engine]}"
        self._texts[engine] = f"{_as_json(engine.name)}: {{{members}}}".encode()
        self._states[engine] = state


def _members(fields: dict[str, object]) -> str:
    """A JSON object, without its braces."""
    return _as_json(fields)[1:-1]


def _page(texts: list[bytes]) -> bytes:
    return b'{"engines": {%b}}\n' % b", ".join(texts)
