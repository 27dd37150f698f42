"""A tool whose price is changed while its server runs."""

from ...support.operators import admin_of


def test_the_listing_and_the_arguments_follow_a_live_price(sell_tools):
    shop = sell_tools({"render": "$0"})

    @shop.tool
    def render(pages: int = 3) -> str:
        return "done"

    async def scenario():
        before = (await shop.descriptions())["render"]
        price = {"per_unit": {"price": "$0.01", "quantity": "body.pages"}}
        admin_of(shop.pricing).put("/api/route-prices", json={"route": "render", "price": price})
        return before, (await shop.descriptions())["render"], await shop.price("render")

    assert shop.run(scenario) == (
        "Price: free.",
        "Price: $0.01 for each unit of `pages`. Paid over x402.",
        "$0.03",
    )
