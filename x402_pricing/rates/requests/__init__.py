"""What a call to a model may cost, from its request. Start at `ceilings.py`."""
