"""All that faces a framework or a terminal. Import the module of your framework."""
