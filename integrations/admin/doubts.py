"""What is probably not meant in an override or a price object. It is saved all the same."""

from collections.abc import Iterator
from decimal import Decimal
from difflib import get_close_matches

from x402_pricing.errors import excerpt
from x402_pricing.shop.for_operators import KEYS, Record, Shop, patch_warnings

_AMOUNTS = ("unitPrice", "maxPrice", "percentage", "minCharge")


def override_warnings(shop: Shop, record: Record) -> list[str]:
    return [
        *patch_warnings(record["patch"]),
        *_id_warnings(shop, record),
        *shop.routes.model_warnings(record["pattern"], record.get("provider_id")),
    ]


def _id_warnings(shop: Shop, record: Record) -> Iterator[str]:
    """Of ids that no request has, so that the override would never apply."""
    buyer, provider = record.get("virtual_key_id"), record.get("provider_id")
    if buyer and not shop.records.key_with_id(buyer):
        keys = shop.records.listed(KEYS)
        named = [key["id"] for key in keys if key["name"].casefold() == buyer.casefold()]
        if named:
            yield (
                f"virtual_key_id {excerpt(buyer)} is a key's name, so this does not apply to that "
                f"key; write its id, {' or '.join(named)}"
            )
        elif meant := shop.records.buyer_with([buyer], even_revoked=True):
            yield f"virtual_key_id is a key itself; write its id, {meant}, and rotate the key"
        elif not shop.services.callbacks.identify:
            close = get_close_matches(buyer, [key["id"] for key in keys], 1, 0.8)
            fix = f"did you mean {close[0]}?" if close else "write a key's id, which begins vk_"
            yield f"virtual_key_id {excerpt(buyer)} is no key's id, so this never applies; {fix}"
    if provider:
        yield from shop.routes.provider_warnings(provider)


def subject_of(price: Record) -> str:
    return str(price["billableMetricId"] or price["feeId"])


def price_warnings(shop: Shop, price: Record) -> Iterator[str]:
    subject, properties = subject_of(price), price["properties"]
    tiers = properties.get("tiers") or [properties]
    if not any(Decimal(tier.get(name) or 0) for tier in tiers for name in _AMOUNTS):
        yield f"its price is 0, which makes the routes that name {subject} free for everyone"
    named = shop.routes.metrics_and_fees()
    # A function or another process may name one that is not seen here, so only a near miss is told.
    if subject not in named and (close := get_close_matches(subject, named, 1, 0.8)):
        yield f"no route here names {subject}; did you mean {close[0]}?"
