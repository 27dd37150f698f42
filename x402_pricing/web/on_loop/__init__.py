"""Calling another service from an event loop, through aiohttp."""
