"""CORS headers for our own replies, from extensions that can only stand inside our middleware."""

import io
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

from x402_pricing.errors import log
from x402_pricing.shop.for_web import Reply

from .apps import innermost_mount, mounted_apps
from .framework import Cors

_TAKEN = ("access-control-allow-", "access-control-max-", "vary")


def with_cors(reply: Reply, cors: Cors, request: Mapping[str, Any]) -> Reply:
    try:
        added = [(name.lower(), value) for name, value in cors(request)]
    except Exception:
        log.exception("the app's CORS headers could not be added")
        return reply
    taken = [header for header in added if header[0].startswith(_TAKEN)]
    return reply._replace(headers=[*reply.headers, *taken])


def cors_for_asgi(outermost: object) -> Cors | None:
    _, _, app, framework = next(mounted_apps(outermost))
    return framework.asgi_cors(app) if framework else None


def cors_for_wsgi(outermost: object) -> Cors | None:
    by_prefix = {
        prefix: framework.wsgi_cors(app) if framework else None
        for prefix, _, app, framework in mounted_apps(outermost)
    }
    return partial(_from_wsgi_apps, by_prefix) if any(by_prefix.values()) else None


def _from_wsgi_apps(
    by_prefix: Mapping[str, Cors | None], environ: Mapping[str, Any]
) -> Iterable[tuple[str, str]]:
    if "HTTP_ORIGIN" not in environ:
        return ()
    path = environ.get("PATH_INFO", "")
    prefix = innermost_mount(path, by_prefix) or ""
    inner = {
        **environ,
        "SCRIPT_NAME": environ.get("SCRIPT_NAME", "") + prefix,
        "PATH_INFO": path.removeprefix(prefix),
        "wsgi.input": io.BytesIO(),
    }
    cors = by_prefix[prefix]
    return cors(inner) if cors else ()
