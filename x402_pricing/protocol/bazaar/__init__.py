"""Describing a route to directories. Start at `declaration.py`."""
