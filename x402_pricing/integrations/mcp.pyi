from integrations.mcp import *  # noqa: F403
