from integrations.starlette import *  # noqa: F403
