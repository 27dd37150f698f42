from ...support.operators import BEARER, TOKEN


def test_the_report_is_at_the_root_unless_a_buyer_asks_for_a_route(open_gateway):
    routes = {"GET /api/report": "$0.01"}
    shop = open_gateway(admin={"token": TOKEN}, routes=routes)
    assert shop.buy("/api/report").status_code == 200
    assert shop.get("/api/report", headers=BEARER).json()["total"]["revenue"] == "0.01"
    assert shop.get("/api/route-prices").status_code == 401
