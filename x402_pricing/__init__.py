"""Prices for Python APIs that charge over x402. The integrations are in `x402_pricing.integrations`."""

from .errors import ConfigError, Refuse
from .payment import Payment
from .prices.demand.engine import SurgeEngine
from .prices.kinds.access_pass import access_pass
from .prices.kinds.each import each
from .prices.kinds.free_tier import free_tier
from .prices.kinds.match import match, when
from .prices.kinds.metered import metered
from .prices.kinds.quantity import graduated, per_unit, percentage, volume
from .prices.kinds.schedule import schedule, window
from .prices.kinds.surge import surge
from .prices.kinds.tab import tab
from .prices.kinds.tokens import tokens
from .pricing import Pricing
from .rates.cards.layers import Rates
from .rates.usage import Usage
from .web.price_request import PriceRequest

__all__ = [
    "ConfigError",
    "Payment",
    "PriceRequest",
    "Pricing",
    "Rates",
    "Refuse",
    "SurgeEngine",
    "Usage",
    "access_pass",
    "each",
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
