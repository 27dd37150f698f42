from integrations.flask import *  # noqa: F403
