"""The reverse proxy behind `x402-pricing serve`."""
