"""An app that knows nothing of prices, behind the ASGI middleware.

uvicorn asgi_app:app --port 8000
"""

from pathlib import Path

from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import JSONResponse
from starlette.routing import Route

from x402_pricing.integrations.starlette import PricingMiddleware


async def serve(request: Request) -> JSONResponse:
    return JSONResponse({"served": request.url.path})


app = Starlette(routes=[Route(path, serve) for path in ("/reports/{id}", "/scores", "/feed")])
app.add_middleware(PricingMiddleware, config=Path(__file__).with_name("pricing.yaml"))
