"""What the sequence leaves to a payment's scheme: verifying it, reserving it, settling it, and its receipt."""
