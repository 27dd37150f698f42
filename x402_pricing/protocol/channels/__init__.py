"""Payment channels: the `batch-settlement` scheme on the wire."""
