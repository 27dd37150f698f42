"""Calls that are due later and are nearly always cancelled first, which a thread each would make costly."""

import os
import threading
import time
from collections.abc import Callable

_TICK = 0.1


class Alarms:
    """One thread watches them all, for as long as there are any."""

    def __init__(self) -> None:
        self._forget()
        os.register_at_fork(after_in_child=self._forget)

    def _forget(self) -> None:
        self._lock = threading.Lock()
        self._due: dict[Callable[[], object], float] = {}
        self._is_watched = False

    def set(self, call: Callable[[], object], seconds: float) -> None:
        with self._lock:
            self._due[call] = time.monotonic() + seconds
            was_watched, self._is_watched = self._is_watched, True
        if not was_watched:
            threading.Thread(target=self._watch, daemon=True).start()

    def cancel(self, call: Callable[[], object]) -> None:
        with self._lock:
            self._due.pop(call, None)

    def _watch(self) -> None:
        while True:
            time.sleep(_TICK)
            with self._lock:
                if not self._due:
                    self._is_watched = False
                    return
                now = time.monotonic()
                ringing = [call for call, moment in self._due.items() if moment <= now]
                for call in ringing:
                    del self._due[call]
            for call in ringing:
                threading.Thread(target=call, daemon=True).start()


alarms = Alarms()
