"""What the integrations share: ASGI, WSGI, MCP, and looking into an app. It names no framework."""
