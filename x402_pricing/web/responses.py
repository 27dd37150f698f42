"""What the core reads and changes in a handler's response."""

from .replies import (
    EXPOSE,
    EXPOSED,
    PAYMENT_ID,
    PAYMENT_PASS,
    PAYMENT_RESPONSE,
    X_PAYMENT_RESPONSE,
    Headers,
    Reply,
)

SETTLEMENT_OVERRIDES = "settlement-overrides"  # a handler's word to the SDK's middleware
# Ours to set, or not meant for the buyer.
_OURS = {SETTLEMENT_OVERRIDES, PAYMENT_RESPONSE, X_PAYMENT_RESPONSE, PAYMENT_ID, PAYMENT_PASS}
# Ways to tell a CDN to keep a copy. Several put their own name before the last, as Vercel does.
_FOR_A_CDN = {"surrogate-control", "x-accel-expires", "cdn-cache-control"}
_FOR_ONE_CDN = "-cdn-cache-control"
_DROPPED = _OURS | _FOR_A_CDN


def header_of(headers: Headers, name: str) -> str:
    return next((value for key, value in headers if key.lower() == name), "")


def in_place_of(headers: Headers, refusal: Reply) -> Reply:
    """A refusal keeps the CORS headers of the response that it replaces, or a browser could not read it."""
    kept = [
        (name, value)
        for name, value in headers
        if name.lower().startswith(("access-control-allow-", "access-control-max-"))
    ]
    return refusal._replace(headers=[*refusal.headers, *kept]) if kept else refusal


def paid_headers(headers: Headers, added: Headers) -> Headers:
    """A shared cache must never hand one buyer's goods to the next caller."""
    kept, caching, exposed, ours = [], ["private"], [EXPOSED], []
    for header in added:
        if header[0] == EXPOSE:
            exposed.append(header[1])
        else:
            ours.append(header)
    for name, value in headers:
        lowered = name.lower()
        if lowered == "cache-control":
            directives = (directive.strip() for directive in value.split(","))
            caching += [
                d
                for d in directives
                if d and not d.lower().startswith(("public", "private", "s-maxage"))
            ]
        elif lowered == EXPOSE:
            exposed.insert(0, value)
        elif not (lowered in _DROPPED or lowered.endswith(_FOR_ONE_CDN)):
            kept.append((name, value))
    return [*kept, ("cache-control", ", ".join(caching)), (EXPOSE, ", ".join(exposed)), *ours]
