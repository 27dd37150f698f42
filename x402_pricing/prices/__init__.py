"""One module per kind of price. Each resolves a request to an `Offer`."""
