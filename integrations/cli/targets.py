"""What `check` and `quote` are given: a configuration file, or an app or an MCP server as `module:app`."""

import ast
import inspect
import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, redirect_stdout
from pathlib import Path

from x402_pricing.errors import ConfigError, excerpt
from x402_pricing.shop.for_operators import Shop, dry_run, read_named

from .._shared.wrappers import takes
from .common import settings_of
from .sellers import FACTORY_ADVICE, Seller, is_mcp_server, sellers_of, tool_sellers_of

_APP = re.compile(r"(?P<name>[^(]+:\w+|.+:\w+)(?P<call>\(.*\))?")


def names_an_app(target: str) -> bool:
    return _APP.fullmatch(target) is not None and not os.path.exists(target)


@contextmanager
def loaded(target: str, reads_store: bool) -> Iterator[list[Seller]]:
    """Outermost first. An app's shops are its own, and close as the process ends."""
    if names_an_app(target):
        # What an app prints as it loads is not our answer.
        with dry_run(reads_store), redirect_stdout(sys.stderr):
            app = _load_app(target)
            sellers = (tool_sellers_of if is_mcp_server(app) else sellers_of)(app, target)
        yield sellers
        return
    _refuse_python(target)
    with dry_run(reads_store):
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
    found = _APP.fullmatch(target)
    assert found
    sys.path.insert(0, os.getcwd())  # as uvicorn and gunicorn do
    app = read_named(found["name"], Path())
    if callable(app) and (found["call"] or _is_factory(app)):
        app = _call_factory(app, found["name"], found["call"] or "()")
    if not (callable(app) or is_mcp_server(app)):
        raise ConfigError(
            f"{target} is no app (its type is {type(app).__name__}); name the one that you give to your server"
        )
    return app


def _is_factory(target: Callable[..., object]) -> bool:
    """An app is called with two arguments, or three. A factory that can be too may still have defaults."""
    if inspect.isfunction(target) and takes(target, 0):
        parameters = inspect.signature(target, follow_wrapped=False).parameters.values()
        return all(each.kind is not each.VAR_POSITIONAL for each in parameters)
    return not (takes(target, 2) or takes(target, 3) or is_mcp_server(target))


def _call_factory(factory: Callable[..., object], name: str, call: str) -> object:
    arguments, keywords = _literal_arguments(call)
    if not (arguments or keywords or takes(factory, 0)):
        raise ConfigError(
            f"{name} is a factory that needs arguments, so its app was not built; {FACTORY_ADVICE.format(name)}"
        )
    try:
        return factory(*arguments, **keywords)
    except ConfigError:
        raise
    except Exception as error:
        raise ConfigError(f"cannot call {name}: {type(error).__name__}: {error}") from error


def _literal_arguments(call: str) -> tuple[list[object], dict[str, object]]:
    """As gunicorn takes them."""
    try:
        parsed = ast.parse(f"factory{call}", mode="eval").body
        if isinstance(parsed, ast.Call) and isinstance(parsed.func, ast.Name):
            keywords = {str(each.arg): ast.literal_eval(each.value) for each in parsed.keywords}
            return [ast.literal_eval(each) for each in parsed.args], keywords
    except (SyntaxError, ValueError, TypeError):
        pass
    raise ConfigError(
        f'a factory\'s arguments must be literals, such as ("prod", debug=False), and not {excerpt(call)}'
    )
