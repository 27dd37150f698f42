"""The sandbox behind CDP's front door: its paths, its check of each JWT, and its limits."""

import base64

import jwt
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519

from .facilitator import FaultyFacilitator

KEY_ID = "organizations/1/apiKeys/2"
PATH = "platform/v2/x402"


class Cdp(FaultyFacilitator):
    def __init__(self, algorithm="EdDSA"):
        super().__init__()
        self.url += f"/{PATH}"
        self.algorithm, self.tokens = algorithm, set()
        if algorithm == "EdDSA":
            self.key = ed25519.Ed25519PrivateKey.generate()
            pair = self.key.private_bytes_raw() + self.key.public_key().public_bytes_raw()
            self.secret = base64.b64encode(pair).decode()
        else:
            self.key = ec.generate_private_key(ec.SECP256R1())
            self.secret = self.key.private_bytes(
                serialization.Encoding.PEM,
                serialization.PrivateFormat.TraditionalOpenSSL,
                serialization.NoEncryption(),
            ).decode()

    def give_key(self, monkeypatch):
        monkeypatch.setenv("CDP_API_KEY_ID", KEY_ID)
        monkeypatch.setenv("CDP_API_KEY_SECRET", self.secret)

    def is_authorized(self, path, headers):
        token = headers.get("authorization", "").removeprefix("Bearer ")
        try:
            claims = jwt.decode(
                token, self.key.public_key(), [self.algorithm], options={"verify_aud": False}
            )
        except jwt.InvalidTokenError:
            return False
        is_fresh = token not in self.tokens
        self.tokens.add(token)
        uri = f"{'GET' if path.endswith('supported') else 'POST'} api.cdp.coinbase.com/{path}"
        return is_fresh and (claims["sub"], claims["uris"]) == (KEY_ID, [uri])

    def answer(self, path, request, headers):
        if not self.is_authorized(path, headers):
            return 401, b"Unauthorized"
        action = path.removeprefix(f"{PATH}/")
        if action != "supported":
            description = request["paymentPayload"].get("resource", {}).get("description", "")
            if len(description.encode("utf-16-le")) > 1000:
                message = "'paymentPayload' is invalid: maximum string length is 500"
                return 400, {"errorType": "invalid_request", "errorMessage": message}
            if int(request["paymentRequirements"]["amount"]) < 1000:
                verdict = {"isValid": False, "invalidReason": "amount_too_low"}
                return 400, verdict | {"success": False, "errorReason": "amount_too_low"}
        return super().answer(action, request, headers)
