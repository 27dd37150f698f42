"""The rates of a model, and the layers that they come from. Start at `layers.py`."""
