"""Checking the prices against the routes that an app really has. Start at `report.py`."""
