"""Channels as their seller meets them: collecting, listing and checking."""
