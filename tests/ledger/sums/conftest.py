from collections import defaultdict
from datetime import datetime
from decimal import Decimal
from zoneinfo import ZoneInfo

import pytest

from x402_pricing.values.money import exact, plain


@pytest.fixture(autouse=True)
def _small_blocks(monkeypatch):
    for module in ("ledger.sums.blocks", "ledger.sums.reading", "shop.upkeep.jobs"):
        monkeypatch.setattr(f"x402_pricing.{module}.SIZE", 4)
    monkeypatch.setattr("x402_pricing.ledger.sums.blocks._STILL_FILLING", 0)
    monkeypatch.setattr("x402_pricing.ledger.sums.reading._COUNTED_TOGETHER", 5)


@exact
def _figures(rows):
    settled = [row for row in rows if row["state"] == "settled"]
    revenue = sum(Decimal(row["charged"]) for row in settled)
    of_tests = sum(Decimal(row["charged"]) for row in settled if row["network"] == "eip155:84532")
    refunded = sum(Decimal(row["refunded"] or 0) for row in rows)
    return {
        "revenue": plain(revenue),
        "refunded": plain(refunded),
        "net": plain(revenue - refunded),
        "payments": len(settled),
        "refunds": sum(each["state"] == "sent" for row in rows for each in row["refunds"] or ()),
        "test_revenue": plain(of_tests),
        "collected": plain(revenue),
        "uncollected": "0",
    }


def _plain_sum(rows, by, time_zone="UTC"):
    groups = defaultdict(list)
    for row in rows:
        day = f"{datetime.fromisoformat(row['time']).astimezone(ZoneInfo(time_zone)):%Y-%m-%d}"
        keys = {"day": day, "month": day[:7], "route": row["route"], "price": row["charged"]}
        if row["state"] == "settled":
            groups[keys[by]].append(row)
    return {key: _figures(group) for key, group in groups.items()} | {"total": _figures(rows)}


@pytest.fixture
def plain_sum():
    """Of the ledger's rows: the figures for each key, and under "total"."""
    return _plain_sum


@pytest.fixture
def reported():
    """The admin API's report, in the same shape."""

    def ask(admin, **query):
        report = admin.get("/api/report", params=query).json()
        return {row.pop("key"): row for row in report["rows"]} | {"total": report["total"]}

    return ask
