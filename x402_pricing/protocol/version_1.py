"""Version 1 of x402, translated at the edge: all behind it sees only version 2.

Its payment names neither an asset nor a quote. So a route offers it one asset on each network.
"""

from collections.abc import Sequence
from decimal import Decimal

from x402.schemas import PaymentPayload, PaymentRequirements

from ..documents.nesting import load_json
from ..values.money import to_units
from .descriptions import shortened
from .extensions import requires_identifier
from .networks import Payee, takes_authorizations
from .payments import Authorization, InvalidPayment, authorization_of
from .requirements import Accepts

# One entry that a client does not know breaks its whole list, and all of them know these.
NAMES = {
    "eip155:8453": "base",
    "eip155:84532": "base-sepolia",
    "eip155:43114": "avalanche",
    "eip155:43113": "avalanche-fuji",
}
_NETWORKS = {name: network for network, name in NAMES.items()}


class Version1:
    """One route's translator."""

    def __init__(self, payees: Sequence[Payee], timeout: int) -> None:
        self._timeout = timeout
        self._assets: dict[str, str] = {}
        for asset, _ in payees:
            if asset.network in NAMES and takes_authorizations(asset.extra):
                self._assets.setdefault(asset.network, asset.address)

    def accepts(self, accepts: Accepts, url: str, dollars: Decimal) -> list[dict[str, object]]:
        """Those that such a client can pay, which may be none."""
        if accepts.metered or requires_identifier(accepts.extensions):
            return []
        resource = accepts.resource
        return [
            {
                "scheme": option.scheme,
                "network": NAMES[option.network],
                "maxAmountRequired": str(to_units(dollars, option.decimals)),
                "resource": resource.url or url,
                "description": shortened(resource.description or ""),
                "mimeType": resource.mime_type or "",
                "payTo": option.pay_to,
                "maxTimeoutSeconds": option.timeout,
                "asset": option.asset,
                "extra": option.extra,
            }
            for option in accepts.without_channels.options
            if self._assets.get(option.network) == option.asset
        ]

    def read_payment(self, text: bytes) -> Authorization:
        """From the JSON of an object whose `x402Version` is 1."""
        document = load_json(text)
        inner = document.get("payload")
        signed = inner.get("authorization") if isinstance(inner, dict) else None
        named = document.get("scheme"), document.get("network")
        if not (isinstance(inner, dict) and all(isinstance(name, str) for name in named)):
            raise InvalidPayment("is not an x402 payment")
        terms = signed if isinstance(signed, dict) else {}
        network = _NETWORKS.get(document["network"], "unaccepted")
        accepted = PaymentRequirements(
            scheme="exact" if document["scheme"] == "exact" and terms else "unaccepted",
            network=network,
            asset=self._assets.get(network, ""),
            amount=str(terms.get("value")),
            pay_to=str(terms.get("to")),
            max_timeout_seconds=self._timeout,
        )
        payload = PaymentPayload(payload=inner, accepted=accepted)
        return authorization_of(payload)._replace(version=1)
