"""Where a proxy or a server would lose a sale's headers without a word, the log names the setting to change."""

import sys
from functools import cache

from ...errors import log
from ...protocol.descriptions import HEADER_BUDGET

# A payment repeats its 402's header. These are the bytes of its signature, and of a browser's other headers.
_MORE_IN_A_PAYMENT = 1900


def largest_safe_challenge() -> int:
    """In bytes of its header."""
    uwsgi_limit = _uwsgi_buffer_size()
    return min(HEADER_BUDGET, uwsgi_limit - _MORE_IN_A_PAYMENT) if uwsgi_limit else HEADER_BUDGET


def warn_of_size(route_name: str, size: int) -> None:
    if size > HEADER_BUDGET:
        _warn_of_nginx(route_name)
    uwsgi_limit = _uwsgi_buffer_size()
    if uwsgi_limit and size + _MORE_IN_A_PAYMENT > uwsgi_limit:
        _warn_of_uwsgi(route_name, uwsgi_limit)


def _uwsgi_buffer_size() -> int | None:
    return getattr(sys.modules.get("uwsgi"), "buffer_size", None)


@cache  # once for each route
def _warn_of_nginx(route_name: str) -> None:
    log.warning(
        "%s sent a 402 whose header cannot fit in %d bytes, which a proxy may refuse; "
        "accept fewer networks, declare fewer extensions, or raise nginx's proxy_buffer_size",
        route_name,
        HEADER_BUDGET,
    )


@cache  # once for each route
def _warn_of_uwsgi(route_name: str, limit: int) -> None:
    log.warning(
        "%s sent a 402 whose payment may not fit in the %d bytes that uWSGI allows for a request's "
        "headers, and would be dropped; set its buffer-size to 32768",
        route_name,
        limit,
    )


@cache  # once for each route
def warn_of_accel_redirect(route_name: str) -> None:
    log.warning(
        "%s answers with X-Accel-Redirect, after which nginx drops the buyer's receipt and pass, unless its "
        "internal location has: add_header Payment-Response $upstream_http_payment_response; "
        "add_header Payment-Id $upstream_http_payment_id; add_header Payment-Pass $upstream_http_payment_pass;",
        route_name,
    )
