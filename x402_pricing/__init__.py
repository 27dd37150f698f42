"""Prices for Python APIs that charge over x402. The integrations are in `x402_pricing.integrations`."""

from .errors import ConfigError
from .payment import Payment
from .prices.access_pass import access_pass
from .prices.engine import SurgeEngine
from .prices.free_tier import free_tier
from .prices.match import match, when
from .prices.metered import metered
from .prices.quantity import graduated, per_unit, percentage, volume
from .prices.schedule import schedule, window
from .prices.surge import surge
from .prices.tab import tab
from .prices.tokens import tokens
from .pricing import Pricing
from .rates.layers import Rates
from .rates.usage import Usage
from .web.price_request import PriceRequest

__all__ = [
    "ConfigError",
    "Payment",
    "PriceRequest",
    "Pricing",
    "Rates",
    "SurgeEngine",
    "Usage",
    "access_pass",
    "free_tier",
    "graduated",
    "match",
    "metered",
    "per_unit",
    "percentage",
    "schedule",
    "surge",
    "tab",
    "tokens",
    "volume",
    "when",
    "window",
]
