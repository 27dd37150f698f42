"""The admin API and the dashboard, as one ASGI app."""

from .app import AdminApp

__all__ = ["AdminApp"]
