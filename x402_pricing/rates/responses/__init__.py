"""What a call to a model did cost, from its response. Start at `usage_reader.py`."""
