from integrations.fastapi import *  # noqa: F403
