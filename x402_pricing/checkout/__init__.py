"""The way of a priced request, from its price to its receipt. Start at `sequence.py`."""
