"""What a price object grants beside the request."""

from decimal import Decimal

from ..errors import RequestError
from ..prices.offer import Feature
from ..values.money import plain


def refuse_beyond(feature: Feature, left: Decimal) -> None:
    if not feature.template.get("isSoftLimit"):
        message = (
            f"This request needs more of {feature.id} than the {plain(left)} left for this period."
        )
        raise RequestError(403, "allowance_used", message)


def describe_features(
    feature: Feature | None, remaining: Decimal | None = None
) -> dict[str, dict[str, object]]:
    if feature is None:
        return {}
    described = {key: value for key, value in feature.template.items() if key in ("type", "config")}
    return {
        feature.id: described
        if feature.included is None
        else described | {"remaining": remaining or Decimal(0)}
    }
