"""What model usage costs: rate cards, their layers, and readers for requests and responses."""
