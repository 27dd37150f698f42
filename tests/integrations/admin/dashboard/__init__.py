"""In headless Chromium."""
