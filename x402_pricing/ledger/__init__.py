"""The record of payments: an entry, its states, claims, and reconciling. Start at `states.py`."""
