"""What an operator asks of a shop, with nothing sold."""
