"""Middleware for FastMCP."""

from .._shared.tools import get_payment
from .middleware import PricingMiddleware

__all__ = ["PricingMiddleware", "get_payment"]
