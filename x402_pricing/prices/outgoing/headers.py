"""Which of a buyer's headers reach the upstream."""

from collections.abc import Collection, Sequence

from ...rates.providers.headers import is_a_providers
from .targets import Target

HOP_BY_HOP = (
    *("connection", "keep-alive", "proxy-connection", "te", "trailer"),
    *("transfer-encoding", "upgrade"),
)
# These would make the upstream serve another route than the one that was paid for.
_OVERRIDES = (
    *("x-http-method", "x-http-method-override", "x-method-override"),
    *("x-original-url", "x-rewrite-url"),
)
_OF_THE_MESSAGE = ("host", "content-length", "accept-encoding", "expect")
_CREDENTIALS = (
    *("authorization", "proxy-authorization", "cookie", "sign-in-with-x"),
    *("x-api-key", "api-key", "x-goog-api-key"),
)
# These choose which of the seller's accounts is used.
_ACCOUNTS = (
    *("openai-organization", "openai-project", "x-goog-user-project", "x-dashscope-workspace"),
    *("anthropic-workspace-id", "anthropic-user-profile-id", "x-amzn-bedrock-projectidentifier"),
)
# What a proxy or a CDN in front of us adds. An upstream behind the same CDN may take it for a loop.
_FROM_PROXIES = (
    *("forwarded", "via", "cdn-loop", "x-real-ip", "x-client-ip", "x-cluster-client-ip"),
    *("true-client-ip", "do-connecting-ip", "x-original-forwarded-for", "x-original-host"),
    *("x-varnish", "x-timer", "x-amzn-trace-id", "x-cloud-trace-context"),
)
_FAMILIES_FROM_PROXIES = (
    *("x-forwarded-", "cf-", "cloudfront-", "x-amz-cf-", "x-amzn-oidc-", "fastly-"),
    *("akamai-", "x-akamai-", "x-azure-", "x-fd-", "x-ms-client-principal", "x-appengine-"),
    *("x-goog-iap-", "x-goog-authenticated-user-", "x-vercel-", "x-nf-", "fly-", "x-envoy-"),
)
# The gateway and its prices may read these, and they go no further.
_FOR_US = frozenset((*HOP_BY_HOP, *_OF_THE_MESSAGE, *_CREDENTIALS, *_ACCOUNTS, *_FROM_PROXIES))
_FAMILIES_FOR_US = ("payment-", "x-payment", "access-control-", *_FAMILIES_FROM_PROXIES)


def admitted(headers: Sequence[tuple[bytes, bytes]]) -> list[tuple[bytes, bytes]]:
    """Without those that are neither for us nor for the upstream, so that no price can rest on them."""
    named = b",".join(value for name, value in headers if name == b"connection").decode("latin-1")
    dropped = {name.strip() for name in named.lower().split(",")} - {*HOP_BY_HOP, "content-length"}
    dropped.update(_OVERRIDES)
    return [
        (name, value)
        for name, value in headers
        # Some upstreams take x_tier for x-tier, which the price would not have seen.
        if name.decode("latin-1") not in dropped and b"_" not in name
    ]


def is_passed_on(name: str, target: Target, priced: Collection[str] | None = None) -> bool:
    """`priced` are the only ones of a model provider's own headers to pass, if the price has named them."""
    if name in _FOR_US or name.startswith(_FAMILIES_FOR_US) or name in target.headers:
        return False
    return priced is None or name in priced or not is_a_providers(name)
