"""Middleware for any ASGI app that runs on asyncio."""

from .middleware import PricingMiddleware

__all__ = ["PricingMiddleware"]
