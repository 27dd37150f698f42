"""The names that keep working in later releases."""

PUBLIC = {
    "x402_pricing": "ConfigError Payment PriceRequest Pricing Rates Refuse SurgeEngine Usage access_pass each"
    " free_tier graduated match metered per_unit percentage schedule surge tab tokens volume when window",
    "x402_pricing.testing": "Buyer Sandbox",
    "x402_pricing.integrations.admin": "AdminApp",
    "x402_pricing.integrations.fastapi": "priced require_payment",
    "x402_pricing.integrations.fastmcp": "PricingMiddleware get_payment",
    "x402_pricing.integrations.mcp": "PricingMiddleware get_payment",
    "x402_pricing.integrations.flask": "current_payment paywall require_payment",
    "x402_pricing.integrations.starlette": "PricingMiddleware",
    "x402_pricing.integrations.wsgi": "PricingMiddleware",
}
