"""Showing that a long command is at work. It goes to standard error, so that an export can be piped."""

import sys
import time

QUIET_FOR = 1.0  # seconds
_IN_A_LOG_EVERY = 5.0


class ProgressLine:
    def __init__(self) -> None:
        self._what, self._count = "", 0
        self._next_at = time.monotonic() + QUIET_FOR
        self._is_drawn = False

    def __call__(self, what: str, more: int) -> None:
        self._count = more + (self._count if what == self._what else 0)
        self._what = what
        if time.monotonic() < self._next_at:
            return
        line = f"{what}: {self._count:,}"
        self._is_drawn = sys.stderr.isatty()
        sys.stderr.write(f"\r{line:60}\r" if self._is_drawn else f"{line}\n")
        sys.stderr.flush()
        self._next_at = time.monotonic() + (0.2 if self._is_drawn else _IN_A_LOG_EVERY)

    def clear(self) -> None:
        """Before other output."""
        if self._is_drawn:
            sys.stderr.write(f"\r{'':60}\r")
            sys.stderr.flush()
        self._is_drawn = False
