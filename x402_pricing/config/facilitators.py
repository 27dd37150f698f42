"""The forms of the `facilitator` setting."""

from collections.abc import Mapping
from pathlib import Path
from typing import TypeGuard

from ..documents.functions import read_function, read_named
from ..documents.keys import fold
from ..errors import ConfigError, under
from ..protocol.facilitator import cdp
from ..protocol.facilitator.client_interface import FacilitatorClient
from ..protocol.facilitator.clients import FacilitatorAddress, headers_from
from .schema import FacilitatorSection

_CLIENT_METHODS = ("verify", "settle", "get_supported")


def read_facilitator(
    given: object, folder: Path, selling: bool
) -> FacilitatorAddress | FacilitatorClient:
    """Without `selling`, a key that is missing shows only once it is needed."""
    if isinstance(given, str) and _names_code(given):
        given = read_named(given, folder)
    if callable(given) and not _is_client(given):
        try:
            given = given()
        except Exception as error:
            raise ConfigError(
                f"the function that gives the facilitator raised {type(error).__name__}; "
                "it must take no arguments"
            ) from error
        if given is None:
            raise ConfigError("the function that gives the facilitator returned nothing")
    if isinstance(given, str):
        if fold(given) == "sandbox":
            from ..protocol.facilitator.sandbox import shared_sandbox

            return shared_sandbox()
        given = _spelled_out(given)
    if given is None or isinstance(given, Mapping):
        return _address(FacilitatorSection.read(given), folder, selling)
    if not _is_client(given):
        raise ConfigError(
            "write a URL, cdp, sandbox, or a client object with verify, settle and get_supported"
        )
    return given


def _spelled_out(text: str) -> dict[str, str]:
    if fold(text) == "cdp":
        return {"auth": "cdp"}
    if "://" not in text:  # it may be a name that is misspelled
        raise ConfigError("this is not an HTTP URL; write https://host/path, cdp or sandbox")
    return {"url": text}


def _names_code(text: str) -> bool:
    where, _, name = text.strip().rpartition(":")
    return bool(where) and name.isidentifier() and "://" not in text


def _is_client(given: object) -> TypeGuard[FacilitatorClient]:
    has_methods = all(callable(getattr(given, name, None)) for name in _CLIENT_METHODS)
    return has_methods and not isinstance(given, type)


def _address(section: FacilitatorSection, folder: Path, selling: bool) -> FacilitatorAddress:
    is_cdp = bool(section.auth) or section.url == cdp.URL
    address = FacilitatorAddress(section.url, section.headers, section.timeout, is_cdp=is_cdp)
    if section.create_headers is not None:
        with under("create_headers"):
            if section.auth:
                raise ConfigError("auth and create_headers both sign a call; keep one")
            create_headers = read_function(section.create_headers, folder)
        return address._replace(authorize=headers_from(create_headers))
    if section.auth:
        key = cdp.CdpKey()
        if selling:
            key.token_for("supported")
        return address._replace(url=section.url or cdp.URL, authorize=key.authorize)
    return address
