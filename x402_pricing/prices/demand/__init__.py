"""What is behind a surge price: its engine, and what the workers tell each other of it."""
