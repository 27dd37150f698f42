"""Plain values and their arithmetic: money, durations, hours, tariffs, addresses, sealed tokens."""
