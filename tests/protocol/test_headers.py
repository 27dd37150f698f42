import base64
import json

from ..support.shops import decoded

DESCRIPTION = "Météo — hourly 🌧"


def test_a_client_that_uses_atob_and_btoa_can_echo_any_text(sell):
    note = {"note": {"info": {"text": DESCRIPTION}}}
    shop = sell({"GET /x": {"price": "$0.01", "description": DESCRIPTION, "extensions": note}})
    challenge = shop.get("/x")
    header = challenge.headers["payment-required"]
    assert decoded(header)["resource"]["description"] == DESCRIPTION
    assert challenge.json()["resource"]["description"] == DESCRIPTION
    as_atob_reads_it = json.loads(base64.b64decode(header).decode("latin-1"))
    payment = decoded(shop.buyer.sign(challenge)["PAYMENT-SIGNATURE"])
    payment |= {name: as_atob_reads_it[name] for name in ("resource", "extensions")}
    as_btoa_writes_it = base64.b64encode(json.dumps(payment, ensure_ascii=False).encode("latin-1"))
    assert shop.get("/x", headers={"payment-signature": as_btoa_writes_it}).status_code == 200


def test_half_a_surrogate_pair_does_not_break_the_402(sell_on):
    shop = sell_on("asgi", {"GET /x": {"price": "$0.01", "extensions": {"a": {"b": "\ud800"}}}})
    assert shop.get("/x").json()["extensions"] == {"a": {"b": "?"}}
