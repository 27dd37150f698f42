"""Prices as Flask decorators.

flask --app flask_app run --port 8000
"""

from decimal import Decimal

from flask import Flask, request

from x402_pricing import PriceRequest, Refuse, match, surge, when
from x402_pricing.integrations.flask import current_payment, paywall
from x402_pricing.integrations.wsgi import PricingMiddleware

app = Flask(__name__)
app.wsgi_app = PricingMiddleware(app.wsgi_app)  # serves /openapi.json, for directories

BY_MODEL = match(
    when({"body.model": "small-*"}, "$0.005"),
    when({"body.model": "large-*"}, surge("$0.075", per_client=30)),
    fallback="$0.015",
)


def by_length(priced: PriceRequest) -> Decimal:
    text = priced.body.get("text") if isinstance(priced.body, dict) else None
    if not isinstance(text, str):
        raise Refuse(400, 'Send a JSON object with a "text".')
    return Decimal("0.001") + Decimal("0.0001") * len(text)


@app.post("/ai")
@paywall(price=BY_MODEL, bazaar={"input": {"model": "small-1"}, "output": {"answer": 42}})
def ai() -> dict[str, object]:
    return {"answer": 42, "priced_by": current_payment.steps}


@app.post("/translate")
@paywall(price=by_length, bazaar={"input": {"text": "hello"}, "output": {"text": "olleh"}})
def translate() -> dict[str, str]:
    return {"text": request.get_json()["text"][::-1]}
