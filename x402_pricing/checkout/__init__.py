"""The way of a priced request, from its 402 to its receipt."""
