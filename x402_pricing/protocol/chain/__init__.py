"""Reading a blockchain, to learn what became of a payment."""
