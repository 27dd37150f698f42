"""Answers recorded from two peer engines; each file's note says which and how."""

import json
from pathlib import Path

import pytest
from starlette.responses import PlainTextResponse
from starlette.testclient import TestClient

from x402_pricing import ConfigError, SurgeEngine
from x402_pricing.integrations.starlette import PricingMiddleware

from ...support.shops import amount

RULES, SURGE = (
    json.loads((Path(__file__).parents[2] / "vectors" / f"{name}.json").read_text())
    for name in ("rules", "surge")
)


@pytest.mark.parametrize("case", RULES["cases"], ids=lambda case: case["name"])
def test_rules(case, pricing):
    try:
        app = PricingMiddleware(
            PlainTextResponse("ok"), pricing(case["config"], facilitator="sandbox")
        )
    except ConfigError:
        outcome = "config_error"
    else:
        sent = case["request"]
        response = TestClient(app).request(
            sent["method"], sent["url"], headers=sent["headers"], content=sent.get("body")
        )
        outcome = {200: "free", 400: "bad_request"}.get(response.status_code) or amount(response)
    assert outcome == case["expect"]


@pytest.mark.parametrize("trace", SURGE["traces"], ids=lambda trace: trace["name"])
def test_surge(trace):
    config, now = SURGE["default_config"] | trace["config"], trace["start_ms"]
    settings = [
        config[key] for key in ("basePrice", "windowSize", "bucketSize", "smoothingAlpha", "tiers")
    ]
    engine = SurgeEngine(*settings, clock=lambda: now / 1000)
    for step in trace["steps"]:
        now = step["t_ms"]
        if step["op"] == "reset":
            engine.reset()
            continue
        if step["op"] == "record":
            engine.record(step["count"])
        else:
            assert float(engine.price()) == pytest.approx(step["smoothed"], rel=1e-9)
            assert float(engine.raw_price()) == pytest.approx(step["raw"], rel=1e-9)
            assert float(engine.formatted_price()[1:]) == pytest.approx(
                float(step["formatted"][1:]), abs=1.01e-6
            )
            assert engine.tier() == pytest.approx(step["tier"])
        assert engine.demand() == step["demand"]
