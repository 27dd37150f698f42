"""What the WSGI and ASGI middleware know of Django. An app imports nothing from here."""
