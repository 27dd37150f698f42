from types import SimpleNamespace

import pytest

from ...support.operators import admin_of

PATH = "/api/route-prices"


@pytest.fixture
def operator():
    """Gives the calls of `/api/route-prices` for a `Pricing`."""

    def of(pricing):
        admin = admin_of(pricing)

        def put(route, price):
            return admin.put(PATH, json={"route": route, "price": price})

        def expecting(status, response):
            assert response.status_code == status, response.text
            return response.json()

        return SimpleNamespace(
            admin=admin,
            put=put,
            set=lambda route, price: expecting(200, put(route, price)),
            refused=lambda route, price, status=400: expecting(status, put(route, price))["error"],
            delete=lambda route, **more: admin.delete(PATH, params={"route": route, **more}),
            listed=lambda: expecting(200, admin.get(PATH))["route_prices"],
            routes=pricing._shop.routes,
        )

    return of
