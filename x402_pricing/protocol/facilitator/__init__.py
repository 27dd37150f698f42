"""The service that verifies and settles payments, and what its answers mean. Start at `calls.py`."""
