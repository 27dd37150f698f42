"""Prices as FastAPI dependencies.

uvicorn fastapi_app:app --port 8000
"""

from fastapi import Depends, FastAPI
from pydantic import BaseModel

from x402_pricing import Payment, metered, per_unit
from x402_pricing.integrations.fastapi import priced
from x402_pricing.integrations.starlette import PricingMiddleware

app = FastAPI()
app.add_middleware(PricingMiddleware)


class Scan(BaseModel):
    pages: list[str]


@app.get("/weather")
async def weather(
    city: str, payment: Payment = Depends(priced("$0.01", bazaar=True))
) -> dict[str, str | None]:
    return {"city": city, "forecast": "rain", "payer": payment.payer}


BY_PAGE = priced(per_unit("$0.002", quantity="body.pages"), bazaar=True)


@app.post("/ocr", dependencies=[Depends(BY_PAGE)])
async def ocr(scan: Scan) -> list[str]:
    return [page.upper() for page in scan.pages]


BY_RESULT = priced(metered(max="$0.10", unit="$0.001"), bazaar=True)


@app.get("/search")
async def search(q: str, payment: Payment = Depends(BY_RESULT)) -> list[str]:
    found = [fruit for fruit in ("apple", "banana", "cherry", "mango") if q in fruit]
    payment.charge(quantity=len(found))
    return found
