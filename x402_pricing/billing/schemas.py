"""What an operator may store: overrides (Bifrost's shape), price objects (Paygentic's) and keys."""

import json
from decimal import Decimal
from hashlib import sha256
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    StringConstraints,
    ValidationError,
    WithJsonSchema,
    create_model,
    model_validator,
)

from ..documents.keys import read_keys
from ..documents.validation import config_error, plain_data
from ..errors import ConfigError, under
from ..prices.kinds.managed import FEE_ID, METRIC_ID
from ..rates.cards.fields import PATCH_FIELDS, REQUEST_TYPES
from ..rates.cards.overrides import ID_FIELDS, SCOPES, rates_set_by
from ..rates.cards.table import parse_rate
from ..values.durations import ISO_DURATION, parse_duration
from ..values.money import plain

MAX_FEATURE_CONFIG = 1000  # bytes of JSON; it travels in quotes and pass tokens


def _one_of(choices: Any) -> Any:
    return Annotated[
        Literal[tuple(choices)],
        BeforeValidator(lambda v: v.strip().lower() if isinstance(v, str) else v),
    ]


def _cadence(text: str) -> str:
    parse_duration(text)
    return text


def _invalid(field: str, message: str) -> ConfigError:
    error = ConfigError(message)
    error._keys = (field,)
    return error


Label = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, max_length=200)]
Amount = Annotated[str, StringConstraints(pattern=r"^[0-9]{1,12}(\.[0-9]{1,24})?$")]
Count = Annotated[int, Field(ge=0, le=10**15, strict=True)]
Cadence = Annotated[str, StringConstraints(pattern=f"^{ISO_DURATION}$"), AfterValidator(_cadence)]
Rate = Annotated[
    Decimal,
    BeforeValidator(parse_rate),
    PlainSerializer(plain),
    WithJsonSchema({"type": ["number", "string"], "minimum": 0, "maximum": 10**9}),
]
OptionalId = Annotated[
    Annotated[str, StringConstraints(strip_whitespace=True, max_length=200)] | None,
    AfterValidator(lambda value: value or None),
]


class Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", defer_build=True)

    def record(self) -> dict[str, Any]:
        return self.model_dump(mode="json")


_rates: dict[str, Any] = dict.fromkeys(PATCH_FIELDS, (Rate | None, None))
Patch = create_model(
    "Patch",
    __base__=Strict,
    __doc__="Dollars per unit. Null inherits. Zero is a rate, unless every field is given.",
    **_rates,
)


class Override(Strict):
    name: Label
    scope_kind: _one_of(SCOPES)  # type: ignore[valid-type]
    virtual_key_id: OptionalId = None
    provider_id: OptionalId = None
    provider_key_id: OptionalId = None
    match_type: _one_of(("exact", "wildcard"))  # type: ignore[valid-type]
    pattern: Label
    request_types: Annotated[list[_one_of(REQUEST_TYPES)], Field(min_length=1, max_length=50)]  # type: ignore[valid-type]
    patch: Patch | None = None  # type: ignore[valid-type]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        needed = SCOPES[self.scope_kind]
        for field in ID_FIELDS:
            optional = (self.scope_kind, field) == ("virtual_key_provider_key", "provider_id")
            if (getattr(self, field) is None) == (field in needed) and not optional:
                raise _invalid(
                    field,
                    f"the scope {self.scope_kind} {'needs' if field in needed else 'takes no'} {field}",
                )
        stars = self.pattern.count("*")
        if self.match_type == "exact" and stars:
            raise _invalid("pattern", "an exact pattern has no *; use match_type wildcard")
        if self.match_type == "wildcard" and (stars != 1 or not self.pattern.endswith("*")):
            raise _invalid("pattern", "a wildcard pattern has one *, at its end")
        return self

    def record(self) -> dict[str, Any]:
        record = self.model_dump(mode="json", exclude_none=True)
        given = self.model_dump(mode="json", exclude_unset=True)
        record["patch"] = rates_set_by(given.get("patch") or {})
        record["request_types"] = list(dict.fromkeys(record["request_types"]))
        return record | {
            "config_hash": sha256(json.dumps(record, sort_keys=True).encode()).hexdigest()
        }


def read_override(given: object, index: int) -> dict[str, Any]:
    """An override that the configuration declares."""
    fields = read_keys(given, ("id", *Override.model_fields))
    with under("patch"):
        if fields.get("patch") is not None:
            fields["patch"] = read_keys(fields["patch"], PATCH_FIELDS)
    record_id = str(fields.pop("id", f"config_{index + 1}"))
    try:
        return Override.model_validate({"name": record_id} | fields).record() | {"id": record_id}
    except ValidationError as problem:
        raise config_error(problem) from None


class VolumeTier(Strict):
    upTo: Count | None = None
    unitPrice: Amount


class Properties(Strict):
    unitPrice: Amount | None = None
    tiers: Annotated[list[VolumeTier], Field(min_length=1, max_length=100)] | None = None
    percentage: Amount | None = None
    minCharge: Amount | None = None
    maxCharge: Amount | None = None
    minPrice: Amount | None = None
    maxPrice: Amount | None = None


class EntitlementTemplate(Strict):
    type: Literal["boolean", "static", "metered"] = "boolean"
    config: Annotated[dict[str, Any], BeforeValidator(plain_data)] | None = None
    issueAfterReset: Count | None = None
    isSoftLimit: Annotated[bool, Field(strict=True)] | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.config is None) == (self.type == "static"):
            raise _invalid("config", "a static feature needs config, and no other takes it")
        if (self.issueAfterReset is None) == (self.type == "metered"):
            raise _invalid(
                "issueAfterReset", "a metered feature needs issueAfterReset, and no other takes it"
            )
        if len(json.dumps(self.config)) > MAX_FEATURE_CONFIG:
            raise _invalid("config", f"config is over the limit of {MAX_FEATURE_CONFIG} bytes")
        return self


class Feature(Strict):
    featureId: Label
    entitlementTemplate: EntitlementTemplate = Field(default_factory=EntitlementTemplate)


_PROPERTIES = {  # what each model needs, and what else it allows
    "standard": (("unitPrice",), ()),
    "volume": (("tiers",), ()),
    "percentage": (("percentage",), ("minCharge", "maxCharge")),
    "dynamic": (("minPrice", "maxPrice"), ()),
}


class PriceObject(Strict):
    invoiceDisplayName: Label
    description: Annotated[str, StringConstraints(max_length=2000)] | None = None
    paymentTerm: Literal["instant", "in_advance", "in_arrears"]
    model: Literal["standard", "volume", "percentage", "dynamic"] | None = None
    properties: Properties
    currency: Literal["USD"] = "USD"
    billableMetricId: Annotated[str, StringConstraints(pattern=METRIC_ID)] | None = None
    feeId: Annotated[str, StringConstraints(pattern=FEE_ID)] | None = None
    billingCadence: Cadence | None = None
    feature: Feature | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.billableMetricId is None) == (self.feeId is None):
            raise _invalid("billableMetricId", "give exactly one of billableMetricId and feeId")
        if self.feeId:
            self.model = self.model or "standard"
            if self.model != "standard":
                raise _invalid("model", "a fee's model is standard")
            if self.paymentTerm == "instant":
                raise _invalid("paymentTerm", "a fee is in_advance or in_arrears")
            if self.billingCadence is None:
                raise _invalid(
                    "billingCadence", "a fee needs a billingCadence, such as P1M, or P0D for once"
                )
        elif self.model is None:
            raise _invalid("model", "a metric's price needs a model")
        elif self.paymentTerm == "in_advance":
            raise _invalid("paymentTerm", "a metric is instant or in_arrears")
        with under("properties"):
            self._check_properties(self.model, self.properties.model_dump(exclude_none=True))
        return self

    def _check_properties(self, model: str, given: dict[str, Any]) -> None:
        needed, allowed = _PROPERTIES[model]
        if not set(needed) <= given.keys() <= {*needed, *allowed}:
            extra = f", and may have {' and '.join(allowed)}" if allowed else " and nothing else"
            message = f"the model {model} needs {' and '.join(needed)}{extra}"
            at_fault = (given.keys() - set(allowed)) ^ set(needed)
            raise _invalid(at_fault.pop(), message) if len(at_fault) == 1 else ConfigError(message)
        for least, most in (("minCharge", "maxCharge"), ("minPrice", "maxPrice")):
            if least in given and most in given and Decimal(given[least]) > Decimal(given[most]):
                raise _invalid(least, f"{least} is above {most}")
        if Decimal(given.get("percentage", 0)) > 1:
            raise _invalid("percentage", 'percentage is a fraction up to 1; write "0.029" for 2.9%')
        *bounded, last = [tier.get("upTo") for tier in given.get("tiers", [{}])]
        if last is not None or None in bounded or bounded != sorted(set(bounded)):
            raise _invalid(
                "tiers", "upTo must rise from tier to tier, and be null on the last one only"
            )

    def record(self) -> dict[str, Any]:
        record = self.model_dump(mode="json", exclude={"feature"})
        record["properties"] = {
            key: value for key, value in record["properties"].items() if value is not None
        }
        features = [self.feature.model_dump(mode="json", exclude_none=True)] if self.feature else []
        return record | {"object": "price", "features": features}


class NewKey(Strict):
    name: Label
