"""What is added to an entry without changing its state or its money: details, a seller's flag, an audit line."""
