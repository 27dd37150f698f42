import json
from datetime import datetime
from decimal import Decimal
from pathlib import Path

import pytest
import tomli
from hypothesis import given
from hypothesis import strategies as st

from x402_pricing import ConfigError, Rates, Usage
from x402_pricing.rates.cards import catalogue
from x402_pricing.rates.cards.card import Card
from x402_pricing.rates.cards.fields import PATCH_FIELDS
from x402_pricing.rates.cards.overrides import ID_FIELDS, SCOPES, Caller, OverrideIndex

MILLION = 1_000_000
MONDAY_NOON, MONDAY_NIGHT, SATURDAY = (
    datetime.fromisoformat(t) for t in ("2027-01-04T12:00", "2027-01-04T05:59", "2027-01-09T22:00")
)
CUSTOM = """
[pricing.acme."large-2.5"]
input_cost = 4.0
output_cost = 12.0
cache_read_cost = 0.4
output_tiers = [{ up_to = 8_000, cost = 10.0 }, { up_to = 10_000, cost = 20.0 }]
time_windows = [
    { days = ["sat", "sun"], start_hour = 0, end_hour = 23, input_tiers = [
        { up_to = 500_000, cost = 1.0 },  # the first half million
        { up_to = -1, cost = 0 },
    ] },
    {
        start_hour = 21, end_hour = 5,
        output_cost = 6.0,
    },
]

[pricing.openai.gpt-4o]
output_cost = 7
"""


def written(name, text):
    Path(name).write_text(text)
    return name


def test_the_catalogue_agrees_with_its_own_calculator():
    from genai_prices import Usage as Theirs
    from genai_prices import calc_price

    checked = 0
    for provider in catalogue.providers():
        for model in provider.models if provider.id in ("openai", "anthropic", "google") else ():
            prices = vars(model.get_prices(MONDAY_NOON))
            if prices.get("input_mtok") and prices.get("output_mtok") and model.is_match(model.id):
                for size in (3000, 300_000):
                    counts = {
                        "input_tokens": size,
                        "output_tokens": 700,
                        "cache_read_tokens": 1000,
                        "cache_write_tokens": 500,
                    }
                    theirs = calc_price(
                        Theirs(**counts),
                        model.id,
                        provider_id=provider.id,
                        genai_request_timestamp=MONDAY_NOON,
                    )
                    assert (
                        Rates().cost(model.id, Usage(**counts), provider.id, MONDAY_NOON)
                        == theirs.total_price
                    ), model.id
                    checked += 1
    assert checked > 200


@pytest.mark.parametrize(
    "model",
    [
        "GPT-4o",
        "gpt-4o-2024-08-06",
        "claude-haiku-4-5-20251001",
        "gemini-2.5-pro",
        "text-embedding-3-small",
    ],
)
def test_known_names_need_no_provider(model):
    assert Rates().cost(model, Usage(input_tokens=1000)) > 0


@pytest.mark.parametrize(
    "model",
    [
        "nothing",
        "claude-haiku-4-5-ultra",
        "gemini-2.5-pro-max",
        "my-claude-haiku-4-5",
        "",
        "x" * 5000,
    ],
    ids=range(6),
)
def test_a_name_that_only_resembles_a_model_has_no_rates(model):
    with pytest.raises(LookupError):
        Rates().cost(model, Usage(input_tokens=1))


@pytest.mark.parametrize(
    ("model", "usage"),
    [
        ("text-embedding-3-small", {"output_tokens": 1}),
        ("gpt-4o", {"output_images": 1}),
        ("tts-1", {"input_tokens": 1}),
    ],
)
def test_a_unit_with_no_rate_is_an_error(model, usage):
    with pytest.raises(LookupError, match="has no"):
        Rates().cost(model, Usage(**usage))


def test_unknown_names_are_not_remembered_without_bound():
    from genai_prices.data_snapshot import get_snapshot

    before = len(get_snapshot()._lookup_cache)
    for number in range(600):
        assert catalogue.find_listing(f"claude-haiku-4-5-x{number}", "anthropic") is None
    assert (catalogue.find_listing.cache_info().currsize, len(get_snapshot()._lookup_cache)) == (
        512,
        before,
    )


@pytest.mark.parametrize(
    ("usage", "at", "cost"),
    [
        (
            {"input_tokens": MILLION, "cache_read_tokens": 500_000, "cache_write_tokens": 100_000},
            MONDAY_NOON,
            "2.2",
        ),
        ({"output_tokens": 12_000}, MONDAY_NOON, "0.16"),
        ({"input_tokens": MILLION, "output_tokens": 12_000}, MONDAY_NIGHT, "4.072"),
        ({"input_tokens": MILLION, "output_tokens": 8_000}, SATURDAY, "0.58"),
    ],
    ids=[
        "cache",
        "the last tier goes on",
        "a window's flat rate replaces tiers",
        "tiers in the first window",
    ],
)
def test_the_custom_file(usage, at, cost):
    assert Rates(written("rates.toml", CUSTOM)).cost("Large-2.5", Usage(**usage), at=at) == Decimal(
        cost
    )


def test_layers_replace_field_by_field():
    litellm = {
        "sample_spec": {"input_cost_per_token": "the cost of a token"},
        "gpt-4o": {
            "litellm_provider": "openai",
            "input_cost_per_token": 0,
            "output_cost_per_token": 1e-3,
            "cache_read_input_token_cost": None,
        },
        "acme/searcher": {
            "litellm_provider": "acme",
            "search_context_cost_per_query": {
                "search_context_size_low": 0.01,
                "search_context_size_medium": 0.02,
            },
        },
    }
    rates = Rates(
        written("rates.toml", CUSTOM), litellm_prices=written("litellm.json", json.dumps(litellm))
    )
    usage = Usage(input_tokens=2 * MILLION, cache_read_tokens=MILLION, output_tokens=MILLION)
    assert (
        rates.cost("gpt-4o", usage)
        == rates.cost("gpt-4o-2024-08-06", usage, "openai")
        == Decimal("8.25")
    )
    searches = [
        rates.cost("searcher", Usage(search_queries=1, search_context_size=size), "acme")
        for size in ("low", None)
    ]
    assert searches == [Decimal("0.01"), Decimal("0.02")]


def test_a_window_that_hides_the_rest_gets_a_warning(caplog):
    Rates(written("rates.toml", CUSTOM.replace('days = ["sat", "sun"], ', "")))
    assert "window 2 (21:00-05:59 UTC) can never match" in caplog.text
    assert "days" in caplog.text


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("input_cost = 4.0", "input_cost = -4.0", "line 3.*is not a rate"),
        ("input_cost = 4.0", "input_cost = 4,0", "line 3.*with a point"),
        ("cache_read_cost", "cache_raed_cost", "line 5.*did you mean cache_read_cost"),
        ("end_hour = 5", "end_hour = 05", "line 13.*leading zero"),
        ("end_hour = 5", "end_hour = 24", "line 13.*0 to 23"),
        ("up_to = 10_000", "up_to = 10", "line 6.*must rise"),
        ('"large-2.5"', "large-2.5", "line 2.*needs quotes"),
    ],
)
def test_a_mistake_in_the_custom_file_names_its_line(old, new, message):
    with pytest.raises(ConfigError, match=f"rates.toml, {message}"):
        Rates(written("rates.toml", CUSTOM.replace(old, new)))


def card(**rates):
    return Card("m", [("test", {field: Decimal(rate) for field, rate in rates.items()})])


TOKENS = {
    "input_tokens": 100,
    "output_tokens": 100,
    "cache_read_tokens": 20,
    "cache_write_tokens": 20,
}
PARTS = (
    "cache_read_image",
    "cache_write_audio",
    "input_audio",
    "input_image",
    "output_audio",
    "output_image",
)
USAGES = [
    *(Usage(**TOKENS | {"input_tokens": size}) for size in (150_000, 250_000)),
    *(Usage(**TOKENS, service_tier=tier) for tier in ("batch", "priority")),
    Usage(**TOKENS, **{f"{part}_tokens": 5 if "cache" in part else 10 for part in PARTS}),
    *(
        Usage(**{name: 2})
        for name in Usage.__dataclass_fields__
        if name.endswith(("_seconds", "_pixels", "_images"))
    ),
    Usage(input_characters=5),
    Usage(search_queries=1),
    Usage(code_sessions=1),
    Usage(output_images=1, premium_image=True),
    *(
        Usage(output_images=1, image_quality=quality)
        for quality in ("low", "medium", "high", "auto")
    ),
    Usage(output_images=1, image_size="4096x4096"),
]


@pytest.mark.parametrize("field", PATCH_FIELDS)
def test_every_patch_field_affects_a_cost(field):
    def costs(rate):
        priced = card(**{"input_cost_per_token": 1, "output_cost_per_token": 1, field: rate})
        for usage in USAGES:
            try:
                yield priced.cost(usage)
            except LookupError:
                yield None

    assert list(costs(2)) != list(costs(3))


@pytest.mark.parametrize(
    ("usage", "cost"),
    [
        ({"input_tokens": 128_000}, 128_000),
        ({"input_tokens": 128_001}, 256_002),
        ({"input_tokens": 200_001, "service_tier": "priority"}, 600_003),
        ({"input_tokens": 10, "service_tier": "priority"}, 50),
        ({"input_tokens": 10, "cache_read_tokens": 4, "input_audio_tokens": 3}, 28),
        ({"input_tokens": 10, "input_audio_seconds": 60}, 10),
        ({"input_audio_seconds": 1.5, "input_video_seconds": 1}, 32),
        ({"output_images": 2, "image_size": "2048x2048"}, 400),
        ({"output_images": 1, "image_size": "2048x2048", "image_quality": "high"}, 300),
        ({"output_images": 1, "image_quality": "high", "premium_image": True}, 400),
        ({"output_images": 1, "image_size": "512x512", "image_quality": "low"}, 100),
    ],
)
def test_which_rate_applies(usage, cost):
    by_token = {"": 1, "_above_128k_tokens": 2, "_above_200k_tokens": 3, "_priority": 5}
    by_image = {
        "": 100,
        "_above_1024_and_1024_pixels": 200,
        "_high_quality": 300,
        "_premium_image": 400,
    }
    rates = {f"input_cost_per_token{end}": rate for end, rate in by_token.items()}
    rates |= {f"output_cost_per_image{end}": rate for end, rate in by_image.items()}
    rates |= {
        "input_cost_per_audio_token": 7,
        "input_cost_per_audio_per_second": 20,
        "input_cost_per_second": 2,
    }
    assert (
        card(**rates).cost(Usage(**usage))
        == Card.load(card(**rates).dump()).cost(Usage(**usage))
        == cost
    )


@pytest.mark.parametrize(
    "fields",
    [{"input_tokens": -1}, {"output_tokens": 1.5}, {"input_tokens": 1, "cache_read_tokens": 2}],
)
def test_usage_refuses_impossible_counts(fields):
    with pytest.raises(ValueError, match="tokens"):
        Usage(**fields)


IDS = st.sampled_from(["a", "b"])
NAMES = st.text("xy", max_size=3)
KINDS = st.sampled_from(["chat_completion", "embedding"])


@st.composite
def overrides(draw):
    scope, wildcard = draw(st.sampled_from(list(SCOPES))), draw(st.booleans())
    fields = [
        *SCOPES[scope],
        *(["provider_id"] if scope == "virtual_key_provider_key" and draw(st.booleans()) else []),
    ]
    match = {
        "match_type": "wildcard" if wildcard else "exact",
        "pattern": draw(NAMES) + "*" * wildcard,
    }
    return {"scope_kind": scope, "request_types": draw(st.lists(KINDS, min_size=1)), **match} | {
        field: draw(IDS) for field in fields
    }


@given(st.lists(overrides(), max_size=40), NAMES, st.builds(Caller, *[IDS | st.none()] * 3, KINDS))
def test_override_resolution_agrees_with_a_plain_reference(drawn, model, caller):
    records = [
        record | {"name": str(age), "patch": {"input_cost_per_token": "1"}}
        for age, record in enumerate(drawn)
    ]

    def applies(record):
        pattern = record["pattern"]
        named = (
            model.startswith(pattern[:-1])
            if record["match_type"] == "wildcard"
            else model == pattern
        )
        theirs = all(
            record[field] == getattr(caller, field) for field in ID_FIELDS if field in record
        )
        return named and theirs and caller.request_type in record["request_types"]

    def rank(record):
        return (
            list(SCOPES).index(record["scope_kind"]),
            record["match_type"] != "exact",
            -len(record["pattern"]),
        )

    winner, found = (
        min(filter(applies, records), key=rank, default=None),
        OverrideIndex(records).find(model, caller),
    )
    assert (found and found[0]) == (winner and f"override {winner['name']}")


@pytest.mark.parametrize(
    "context",
    [
        {"service_tier": "priority"},
        {"service_tier": "flex"},
        {"speed": "fast"},
        {"processing": "batch"},
    ],
)
def test_service_tiers_and_long_input_together_agree_with_the_catalogue(context):
    from genai_prices import Usage as Theirs

    [tier], checked = context.values(), 0
    for provider in catalogue.providers():
        for model in provider.models if provider.id in ("openai", "anthropic", "google") else ():
            prices = vars(model.get_prices(MONDAY_NOON))
            has_tier = any(variant.when == context for variant in model.price_variants or ())
            if has_tier and prices.get("output_mtok") and model.is_match(model.id):
                for size in (3000, 300_000):
                    counts = {"input_tokens": size, "output_tokens": 700, "cache_read_tokens": 1000}
                    theirs = model.calc_price(
                        Theirs(**counts),
                        provider,
                        genai_request_timestamp=MONDAY_NOON,
                        price_context=context,
                    )
                    ours = Rates().cost(
                        model.id, Usage(**counts, service_tier=tier), provider.id, MONDAY_NOON
                    )
                    assert ours == theirs.total_price, (model.id, size)
                    checked += 1
    assert checked >= 8


@pytest.mark.parametrize("model", ["us.amazon.nova-micro-v1:0", "amazon.nova-micro-v1:0"])
def test_bedrocks_names(model):
    assert Rates().cost(model, Usage(input_tokens=MILLION), "aws") == Decimal("0.035")


AS_YAML = """
pricing:
  acme:
    large-2.5:
      input_cost: 4.0
      output_cost: 12
      cache_read_cost: 0.40
      cache_write_cost:
      output_tiers:
        - {up_to: 8_000, cost: 10.0}
        - {up_to: 10000, cost: 2e1}
      time_windows:
        - days: [sat, sun]
          input_tiers: [{up_to: 500_000, cost: 1.0}, {up_to: -1, cost: 0}]
        - {start_hour: 21, end_hour: 05, output_cost: 6.0}
"""


@pytest.mark.parametrize("name", ["rates.yaml", "RATES.YML", "rates.json", "rates.txt"])
def test_the_custom_file_is_read_by_its_ending(name):
    text = {"rates.json": json.dumps(tomli.loads(CUSTOM)), "rates.txt": CUSTOM}.get(name, AS_YAML)
    usage = Usage(
        input_tokens=MILLION, cache_read_tokens=9, cache_write_tokens=9, output_tokens=12_000
    )
    both = Rates(written(name, text)), Rates(written("rates.toml", CUSTOM))
    for at in (MONDAY_NOON, MONDAY_NIGHT, SATURDAY):
        assert len({rates.cost("large-2.5", usage, at=at) for rates in both}) == 1


def test_a_mistake_in_a_yaml_rate_file_names_its_line():
    with pytest.raises(ConfigError, match=r"rates.yaml, line 5.*is not a rate"):
        Rates(written("rates.yaml", AS_YAML.replace("4.0", "4,0")))


@pytest.mark.parametrize("later", [[], ["acme", True]])
def test_the_card_of_an_earlier_releases_quote_loads(later):
    loaded = Card.load(["large-2", {"input_cost_per_token": "2"}, *later])
    assert (loaded.cost(Usage(input_tokens=3)), loaded.allowed, loaded.waived) == (6, (), ())
