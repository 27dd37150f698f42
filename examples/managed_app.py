"""An app whose prices an operator sets while it runs. Set ADMIN_TOKEN, start it, and then run set_prices.py.

uvicorn managed_app:app --port 8000
"""

from fastapi import Depends, FastAPI
from pydantic import BaseModel

from x402_pricing import Payment, Pricing
from x402_pricing.integrations.admin import AdminApp
from x402_pricing.integrations.fastapi import priced
from x402_pricing.integrations.starlette import PricingMiddleware

pricing = Pricing({"admin": {"token": "${ADMIN_TOKEN}"}})
app = FastAPI()
app.add_middleware(PricingMiddleware, config=pricing)
app.mount("/admin", AdminApp(pricing))


class Job(BaseModel):
    pages: int


@app.post("/ocr")
async def ocr(
    job: Job,
    payment: Payment = Depends(priced({"metric": "bm_pages", "quantity": "body.pages"})),
) -> dict[str, int]:
    return {
        "pages": job.pages,
        "included_left": int(payment.features.get("pages", {}).get("remaining", 0)),
    }


@app.get("/archive")
async def archive(payment: Payment = Depends(priced({"fee": "fee_pro"}))) -> dict[str, int]:
    return dict(payment.features.get("quality", {}).get("config", {}))
