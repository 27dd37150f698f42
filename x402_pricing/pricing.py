"""The configured core, which every integration wraps."""

import os
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

from .errors import ConfigError

if TYPE_CHECKING:
    from .shop.shop import Shop

Config: TypeAlias = "str | os.PathLike[str] | Mapping[str, Any] | Pricing | None"


class Pricing:
    """Settings, loaded and checked. Share one between integrations, and they share its engines and connections."""

    def __init__(self, config: Config = None, **settings: Any) -> None:
        self._shop: Shop = open_shop(config, settings)

    def payments(self) -> Iterator[dict[str, Any]]:
        """The ledger, oldest first, as `x402-pricing payments --format json` gives it."""
        return self._shop.payments()

    def close(self) -> None:
        """Write out what is waiting, and let go of the store. This also happens when the process exits."""
        self._shop.close()


def open_shop(
    config: Config, arguments: Mapping[str, Any], app_config: Mapping[str, Any] | None = None
) -> "Shop":
    # Imported here, because the SDK and pydantic take longer to load than the whole of this package.
    from .config.settings import Settings
    from .shop.shop import Shop

    config = app_config.get("X402_CONFIG") if config is None and app_config else config
    if not isinstance(config, Pricing):
        return Shop(Settings(config, arguments, app_config))
    if arguments:
        raise ConfigError(
            f"this Pricing is already configured; pass {', '.join(arguments)} to Pricing(...) itself"
        )
    return config._shop
