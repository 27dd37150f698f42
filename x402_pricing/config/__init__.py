"""Settings: reading files, checking them, and turning them into prices."""
