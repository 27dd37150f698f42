"""The parts of a request as its handler will get them: as they were sent, or through the app's schema."""
