from integrations.wsgi import *  # noqa: F403
