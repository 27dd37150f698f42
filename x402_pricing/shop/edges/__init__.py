"""Where HTTP and MCP meet the sequence, and the life of a response. Start at `states.py`."""
