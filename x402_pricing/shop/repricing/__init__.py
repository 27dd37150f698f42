"""Changing a route's price while the app runs: what is stored, how it is checked, and how workers follow."""
