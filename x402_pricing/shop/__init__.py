"""Putting the rooms together, and the edge at which HTTP meets the sequence."""
