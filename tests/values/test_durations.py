from datetime import timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from x402_pricing import ConfigError
from x402_pricing.values.durations import Duration, iso_time, parse_duration

from ..support.shops import Clock


@pytest.mark.parametrize(
    ("start", "duration", "end"),
    [
        ("2027-01-31T12:00", "P1M", "2027-02-28T12:00"),
        ("2028-01-31T12:00", "P1M", "2028-02-29T12:00"),
        ("2028-02-29T00:00", "P1Y", "2029-02-28T00:00"),
        ("2027-12-15T00:00", "p1m2dt3h", "2028-01-17T03:00"),
        ("2027-01-01T00:00", " 90m ", "2027-01-01T01:30"),
        ("2027-01-01T00:00", timedelta(days=7), "2027-01-08T00:00"),
    ],
)
def test_follows_the_calendar(start, duration, end):
    assert iso_time(parse_duration(duration).after(Clock(start)())) == f"{end}:00.000Z"


def test_p0d_is_for_good():
    assert parse_duration("P0D").after(0) is None


@pytest.mark.parametrize(
    "text", ["", "P", "PT", "P1DT", "1M", "1.5h", "0s", 0, -5, "1 month", "999999999w", None, True]
)
def test_refuses_what_is_unclear(text):
    with pytest.raises(ConfigError, match="is not a duration"):
        parse_duration(text)


@given(st.integers(0, 1000), st.integers(0, 10**8))
def test_what_is_printed_reads_back(months, seconds):
    assert parse_duration(str(Duration(months, seconds))) == (months, seconds)


@given(st.text("PTYMWDHSsmhd0123456789 .-", max_size=12))
def test_any_text_is_a_duration_or_a_config_error(text):
    try:
        end = parse_duration(text).after(1e9)
    except ConfigError as error:
        assert "P1M" in str(error)
    else:
        assert end is None or end > 1e9
