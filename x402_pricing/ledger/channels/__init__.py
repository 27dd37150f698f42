"""What the store knows of payment channels: what each has been charged, and how much of that is collected."""
