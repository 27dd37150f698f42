"""The seam between an engine and the way in which it finds its multiplier."""

from abc import ABC, abstractmethod
from decimal import Decimal
from typing import Protocol

from ...values.money import from_units, to_units


class Snapshot(Protocol):
    """An engine at one moment. Two that are equal have the same status."""

    @property
    def multiplier(self) -> Decimal: ...

    @property
    def demand(self) -> int: ...

    @property
    def is_at_rest(self) -> bool:
        """Whether it stays so until there is demand."""

    def prices(self) -> dict[str, object]:
        """Those parts of its status that may change at any moment."""

    def slow_parts(self) -> dict[str, object]:
        """The others, which change only with `slow_key`."""

    @property
    def slow_key(self) -> object: ...


class Control(ABC):
    """The moving parts of one engine, on one worker."""

    @abstractmethod
    def is_stale(self, wall_time: float) -> bool:
        """Whether the store must be read before it gives a price."""

    @abstractmethod
    def multiplier(self) -> float:
        """As of now. Asking changes nothing."""

    @abstractmethod
    def explain(self) -> str:
        """Why the multiplier is what it is, for a payment's steps."""

    @abstractmethod
    def state(self, base: Decimal) -> Snapshot: ...

    def move_to(self, multiplier: float) -> None:  # noqa: B027 - not every price rests on its last
        """That multiplier has been quoted."""

    def record(self, count: int = 1, client: str | None = None, cap: int = 0) -> None:  # noqa: B027
        """Requests have been priced. Those of an unpaid `client` count up to `cap`."""

    def leave_to_parent(self) -> None:  # noqa: B027
        """After a fork."""


def status_of(state: Snapshot) -> dict[str, object]:
    return state.prices() | state.slow_parts()


def clean(multiplier: float) -> Decimal:
    """Multipliers are floats, for speed. This cuts off their noise before they touch money."""
    return Decimal(f"{multiplier:.12g}")


def in_units(price: Decimal) -> Decimal:
    """As a buyer would pay it in USDC."""
    return from_units(to_units(price, 6), 6)


def formatted(price: Decimal) -> str:
    return f"${in_units(price):.6f}"
