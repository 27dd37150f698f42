from integrations.admin import *  # noqa: F403
