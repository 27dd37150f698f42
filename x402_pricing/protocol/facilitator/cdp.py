"""Coinbase's facilitator, which wants a fresh JWT with every call."""

import os
from collections.abc import Mapping

from ...errors import ConfigError
from ...flow import Flow
from .clients import Endpoint, HeadersFailed

HOST, _PATH = "api.cdp.coinbase.com", "/platform/v2/x402"
URL = f"https://{HOST}{_PATH}"
MIN_CHARGE = "$0.001"


class CdpKey:
    """The key in the environment. A token names CDP's own host, whichever proxy it goes through."""

    def __init__(self) -> None:
        self._id = os.environ.get("CDP_API_KEY_ID", "").strip()
        self._secret = os.environ.get("CDP_API_KEY_SECRET", "").strip()

    def token_for(self, endpoint: Endpoint) -> str:
        """Raises `ConfigError`."""
        try:
            from cdp.auth import JwtOptions, generate_jwt
        except ImportError:
            raise ConfigError("cdp needs the cdp extra; install x402-pricing[cdp]") from None
        if not (self._id and self._secret):
            raise ConfigError(
                "cdp needs CDP_API_KEY_ID and CDP_API_KEY_SECRET; "
                "set them to a secret API key from the CDP portal"
            )
        options = JwtOptions(
            api_key_id=self._id,
            api_key_secret=self._secret,
            request_method="GET" if endpoint == "supported" else "POST",
            request_host=HOST,
            request_path=f"{_PATH}/{endpoint}",
            expires_in=120,
            audience=None,
        )
        try:
            return generate_jwt(options)
        except ValueError:
            raise ConfigError(
                "CDP_API_KEY_SECRET is no key; give the whole secret, as the CDP portal shows it"
            ) from None

    def authorize(self, endpoint: Endpoint) -> Flow[Mapping[str, str]]:
        yield from ()  # signing is quicker than handing it to a thread
        try:
            return {"authorization": f"Bearer {self.token_for(endpoint)}"}
        except ConfigError as error:
            raise HeadersFailed(str(error)) from None
