"""What a 402 offers to be signed, and which proofs are taken."""

import re
from base64 import b64encode

import pytest
from nacl.signing import SigningKey
from x402.extensions import sign_in_with_x as siwx

from x402_pricing import access_pass
from x402_pricing.protocol.descriptions import HEADER_BUDGET

from ...support.servers import at_once
from ...support.shops import SELLER, decoded, reason
from .conftest import NAME, ORIGIN, as_header, key_of, offered, signed, signed_in

PASS = access_pass("$1", "1h")
FREE = {"price": "$0", "sign_in": True}
SOLANA = "solana:EtWTRABZaYq6iMfeYKouRu166VU2xqa1"


def test_the_terms_name_the_configured_origin_whatever_the_host(open_one):
    shop = open_one({"GET /x": PASS})
    forged = {"host": "other.example", "x-forwarded-host": "other.example"}
    first, second = offered(shop.get("/x", headers=forged)), offered(shop.get("/x"))
    info = siwx.SIWxExtension.model_validate(first).info
    assert (info.domain, info.uri) == ("api.example.com", f"{ORIGIN}/x")
    assert re.fullmatch("[0-9a-f]{32}", info.nonce)
    assert info.nonce != second["info"]["nonce"]


def test_a_402_and_a_bad_proof_leave_the_store_alone(open_one, stranger, monkeypatch):
    shop = open_one({"GET /x": PASS, "GET /me": FREE})
    forged = signed(shop.get("/me"), stranger, address=shop.buyer.address)
    written = []
    monkeypatch.setattr("x402_pricing.checkout.outcomes.Visit.transaction", written.append)
    assert offered(shop.get("/x")) and offered(shop.get("/me"))
    assert reason(shop.get("/me", headers=forged)) == "invalid_siwx_signature"
    assert written == []


@pytest.mark.parametrize(
    ("changes", "error"),
    [
        ({"domain": "other.example"}, "invalid_siwx_signature"),
        ({"uri": "https://other.example/x"}, "invalid_siwx_signature"),
        ({"statement": "Something else"}, "invalid_siwx_signature"),
        ({"address": SELLER}, "invalid_siwx_signature"),
        ({"nonce": "a" * 32}, "invalid_siwx_nonce"),
        ({"issuedAt": "2027-01-31T12:00:01.000Z"}, "invalid_siwx_nonce"),
        ({"chainId": "eip155:1"}, "invalid_siwx_unsupported_chain"),
    ],
)
def test_a_signature_of_other_terms_is_refused(open_one, stranger, clock, changes, error):
    shop = open_one({"GET /x": FREE}, clock=clock)
    refused = shop.get("/x", headers=signed(shop.get("/x"), stranger, **changes))
    assert (reason(refused), shop.calls) == (error, [])
    assert shop.get("/x", headers=signed(refused, stranger)).status_code == 200


def test_a_malformed_proof_gets_a_402_so_that_its_client_can_still_pay(open_one):
    shop = open_one({"GET /x": PASS})
    good = decoded(signed(shop.get("/x"), key_of(shop))[NAME])
    texts = ["!", "e30=", "W10=", "A" * 8000, b64encode(b"[" * 2000).decode(), "/w=="]
    headers = [{NAME: text} for text in texts]
    for field in ("address", "chainId", "nonce", "issuedAt", "signature"):
        headers += [as_header(good | {field: odd}) for odd in (None, 1, "", "é", "\ud800", [])]
    for header in headers:
        assert reason(shop.get("/x", headers=header)).startswith("invalid_siwx_")
    assert shop.get("/x", headers=headers[0] | shop.sign()).status_code == 200


def test_a_proof_is_for_one_method_path_and_query(open_one, stranger):
    shop = open_one({"* /x": FREE, "GET /y": FREE})
    proof = signed(shop.get("/x?id=1"), stranger)
    for method, url in (("POST", "/x?id=1"), ("GET", "/y?id=1"), ("GET", "/x?id=2")):
        assert reason(shop.request(method, url, headers=proof)) == "invalid_siwx_nonce"
    assert shop.get("/x?id=1", headers=proof).status_code == 200


@pytest.mark.parametrize(
    ("seconds", "error"),
    [(299, None), (-5, None), (300, "too_old"), (-31, "in_future")],
)
def test_a_proof_lasts_five_minutes(open_one, stranger, clock, seconds, error):
    shop = open_one({"GET /x": FREE}, clock=clock)
    proof = signed(shop.get("/x"), stranger)
    clock.now += seconds
    answer = shop.get("/x", headers=proof)
    if error:
        assert reason(answer) == f"invalid_siwx_issued_at_{error}"
    else:
        assert answer.status_code == 200


def test_a_nonce_is_used_once_across_workers(sell_on, store, stranger):
    workers = [
        sell_on(each, {"GET /x": FREE}, store=store, sign_in=ORIGIN) for each in ("asgi", "flask")
    ]
    for giver, taker in (workers, workers[::-1]):
        assert taker.get("/x", headers=signed(giver.get("/x"), stranger)).status_code == 200
    proof = signed(workers[0].get("/x"), stranger)
    statuses = at_once(12, lambda n: workers[n % 2].get("/x", headers=proof).status_code)
    assert sorted(statuses) == [200] + [402] * 11


def test_a_proof_from_before_a_purchase_does_not_open_it(open_one):
    shop = open_one({"GET /x": PASS})
    proof = signed(shop.get("/x"), key_of(shop))
    no_pass = shop.get("/x", headers=proof)
    assert "has no pass" in no_pass.json()["message"]
    assert offered(no_pass) is None
    assert shop.buy().status_code == 200
    assert reason(shop.get("/x", headers=proof)) == "invalid_siwx_nonce"


def test_a_nonce_outlasts_a_rotation_of_the_secret_and_no_other_shop_takes_it(open_one, stranger):
    old, new = "an old secret, long enough", "a new secret, long enough"
    before, after, other = (
        open_one({"GET /x": FREE}, secret=secret) for secret in (old, [new, old], new)
    )
    proof = signed(before.get("/x"), stranger)
    assert reason(other.get("/x", headers=proof)) == "invalid_siwx_nonce"
    assert after.get("/x", headers=proof).status_code == 200


def test_nobody_signs_in_while_the_store_is_down(open_one, stranger):
    shop = open_one({"GET /x": FREE})
    proof = signed(shop.get("/x"), stranger)
    with pytest.MonkeyPatch.context() as patch:
        connection = shop.pricing._shop.connection
        patch.setattr(connection, "keep_open", lambda: None)
        patch.setattr(connection, "ready", False)
        assert (shop.get("/x", headers=proof).status_code, shop.calls) == (503, [])
    assert shop.get("/x", headers=proof).status_code == 200


def test_a_solana_wallet_signs_in(open_one):
    key = SigningKey.generate()
    address = siwx.encode_base58(bytes(key.verify_key))
    shop = open_one({"GET /x": FREE}, network=SOLANA, pay_to=address)

    def proof(signer):
        extension = offered(shop.get("/x"))
        terms = extension["info"] | extension["supportedChains"][0]
        signature = signer.sign(siwx.create_siwx_message(terms, address).encode()).signature
        return as_header(terms | {"address": address, "signature": siwx.encode_base58(signature)})

    assert reason(shop.get("/x", headers=proof(SigningKey.generate()))) == "invalid_siwx_signature"
    assert shop.get("/x", headers=proof(key)).status_code == 200
    assert [call.payment.payer for call in shop.calls] == [address]


def test_it_is_offered_only_where_it_can_help(open_one, sell_on):
    routes = {"GET /x": "$0.01", "GET /y": {"price": "$0.01", "sign_in": True}}
    shop, plain = open_one(routes), sell_on("asgi", {"GET /x": "$0.01", "GET /p": PASS})
    host = {"host": "shop"}
    assert shop.get("/x", headers=host).content == plain.get("/x", headers=host).content
    assert offered(shop.get("/y")) is None
    assert offered(plain.get("/p")) is None


def test_it_keeps_to_the_headers_budget(open_one, logged):
    fields = {f"field{n}": {"type": "string", "description": "words " * 9} for n in range(20)}
    listed = {"price": PASS, "bazaar": {"input_schema": {"type": "object", "properties": fields}}}
    full = {"price": PASS, "extensions": {"builder-code": {"info": {"padding": "x" * 1750}}}}
    shop = open_one({"GET /listed": listed, "GET /full": full, "GET /me/{name}": FREE})
    answers = [shop.get(url) for url in ("/listed", "/full", "/me/" + "é" * 2000)]
    assert [bool(offered(answer)) for answer in answers] == [True, False, True]
    assert "bazaar" in answers[0].json()["extensions"]
    assert max(len(answer.headers["payment-required"]) for answer in answers) <= HEADER_BUDGET
    assert any("no room" in message for message in logged())
    assert signed_in(shop, "/me/" + "é" * 2000).status_code == 200
