from integrations.fastmcp import *  # noqa: F403
