"""What `check` and `quote` are given: a configuration file, or an app or an MCP server as `module:app`."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager, redirect_stdout
from pathlib import Path

from x402_pricing.errors import ConfigError
from x402_pricing.shop.for_operators import Shop, only_looking, read_named

from .._layers import takes
from .common import settings_of
from .sellers import Seller, sellers_of
from .tool_sellers import is_mcp_server, tool_sellers_of

_APP = re.compile(r".+:\w+(\(\))?")


def names_an_app(target: str) -> bool:
    return _APP.fullmatch(target) is not None and not os.path.exists(target)


@contextmanager
def loaded(target: str, reads_store: bool) -> Iterator[list[Seller]]:
    """Outermost first. An app's shops are its own, and close as the process ends."""
    if names_an_app(target):
        # What an app prints as it loads is not our answer.
        with only_looking(reads_store), redirect_stdout(sys.stderr):
            app = _load_app(target)
            sellers = (tool_sellers_of if is_mcp_server(app) else sellers_of)(app, target)
        yield sellers
        return
    _refuse_python(target)
    with only_looking(reads_store):
        shop = Shop(settings_of(Path(target), selling=True))
    with closing(shop):
        yield [Seller("", shop)]


def _refuse_python(target: str) -> None:
    module = re.sub(r"[/\\]", ".", os.path.normpath(target.removesuffix(".py")))
    is_module = not os.path.isfile(target) and os.path.isfile(module.replace(".", os.sep) + ".py")
    if target.endswith(".py") or is_module:
        importable = all(part.isidentifier() for part in module.split("."))
        spelling = f"{module if importable else target}:app"
        raise ConfigError(f"{target} is Python; name the app in it too, as in {spelling}")


def _load_app(target: str) -> object:
    sys.path.insert(0, os.getcwd())  # as uvicorn and gunicorn do
    app = read_named(target.removesuffix("()"), Path())
    is_factory = callable(app) and takes(app, 0) and not (takes(app, 2) or takes(app, 3))
    if callable(app) and (is_factory or target.endswith("()")):
        try:
            app = app()
        except ConfigError:
            raise
        except Exception as error:
            raise ConfigError(f"cannot call {target}: {type(error).__name__}: {error}") from error
    if not (callable(app) or is_mcp_server(app)):
        raise ConfigError(f"{target} is no app; name the one that you give to your server")
    return app
