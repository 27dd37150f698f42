"""The configured core, which every integration wraps."""

import os
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, TypeAlias, Unpack

from .errors import ConfigError
from .keywords import SettingKeys

if TYPE_CHECKING:
    from .shop.handle import ShopHandle
    from .shop.shop import Shop

Config: TypeAlias = "str | os.PathLike[str] | Mapping[str, Any] | Pricing | None"


class Pricing:
    """Settings, loaded and checked. Integrations that share one share its store, demand and connections.

    Args:
        config: The path of a settings file, a mapping of settings, or a `Pricing` to share. By
            default it is the file that `X402_CONFIG` names, if any.
        **settings: Any setting, such as `pay_to`, `network`, `facilitator`, `store` or `routes`.
            These win over `config` and the environment. The manual's Settings page lists them.

    Raises:
        ConfigError: A setting is wrong or missing.
    """

    def __init__(self, config: Config = None, **settings: Unpack[SettingKeys]) -> None:
        self._handle: ShopHandle = open_shop(config, settings)

    @property
    def _shop(self) -> "Shop":
        return self._handle.get()

    def payments(self) -> Iterator[dict[str, Any]]:
        """The ledger, oldest first, as `x402-pricing payments --format json` gives it."""
        return self._shop.payments()

    def payment(self, id: str) -> dict[str, Any] | None:
        """One entry of the ledger, as `payments` gives it, or `None` if there is no such entry.

        Args:
            id: The payment's id, such as a handler's `payment.id` or a buyer's `Payment-Id` header.
        """
        return self._shop.payment(id)

    def flag(self, id: str, reason: str) -> None:
        """Mark a payment for a person to look at. It moves no money, and goes in the audit trail.

        The payment may be in any state, and its request may still be running. The flag stays until it is
        resolved, or the payment is refunded in full. Giving a reason that it has already does nothing.
        It waits for the store, and raises if that is down.

        Args:
            id: The payment's id, such as a handler's `payment.id`.
            reason: What is wrong, for the entry's `attention`. It is cut to 200 characters.

        Raises:
            LookupError: There is no payment with this id.
            ValueError: The reason is empty, or no text.
        """
        self._shop.flags.add(id, reason)

    def close(self) -> None:
        """Write out what is waiting, and let go of the store. This also happens when the process exits."""
        self._handle.close()


def open_shop(
    config: Config, arguments: Mapping[str, Any], app_config: Mapping[str, Any] | None = None
) -> "ShopHandle":
    # Imported here, because the SDK and pydantic take longer to load than the whole of this package.
    from .shop.handle import ShopHandle

    config = app_config.get("X402_CONFIG") if config is None and app_config else config
    if not isinstance(config, Pricing):
        return ShopHandle(config, arguments, app_config)
    if arguments:
        raise ConfigError(
            f"this Pricing is already configured; pass {', '.join(arguments)} to Pricing(...) itself"
        )
    return config._handle
