"""What a facilitator says that it supports, and the payment requirements that follow from that."""

from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

from pydantic import ValidationError
from x402 import x402ResourceServerSync
from x402.schemas import AssetAmount, ResourceConfig, SupportedKind, SupportedResponse

from ...errors import ConfigError
from ..networks import Payee, is_evm


class Supported:
    """Raises `ValueError` if the answer is no list of kinds. A kind that cannot be read is passed over."""

    def __init__(self, answer: Mapping[str, object]) -> None:
        listed = answer.get("kinds")
        if not isinstance(listed, list):
            raise ValueError("its answer lists no kinds")
        kinds = [kind for kind in map(_read_kind, listed) if kind and kind.x402_version == 2]
        # By scheme and network, each with its `extra`.
        self.kinds = {(kind.scheme, kind.network): kind.extra or {} for kind in kinds}
        self.extensions = _texts(answer.get("extensions"))
        signers = answer.get("signers")
        self._signers = signers if isinstance(signers, Mapping) else {}
        # Builds the requirements, and checks a payment's extensions against them.
        self.server = _start_server(SupportedResponse(kinds=kinds, extensions=self.extensions))

    def signers_on(self, network: str) -> list[str]:
        """The addresses from which the facilitator sends transactions."""
        family = f"{network.partition(':')[0]}:*"
        return _texts(self._signers.get(network)) + _texts(self._signers.get(family))

    def requirements(
        self, payee: Payee, scheme: str, timeout: int, upfront: bool
    ) -> dict[str, Any]:
        """One entry of `accepts`, as the SDK builds it, but for its amount."""
        asset = payee.asset
        if (scheme, asset.network) not in self.kinds:
            fix = (
                'use one that does, or tokens(billing="prepaid")'
                if scheme == "upto"
                else "change one of the two"
            )
            raise ConfigError(
                f"the facilitator does not support the {scheme} scheme on {asset.network}; {fix}"
            )
        config = ResourceConfig(
            scheme=scheme,
            pay_to=payee.address,
            price=AssetAmount(amount="1", asset=asset.address, extra=dict(asset.extra)),
            network=asset.network,
            max_timeout_seconds=timeout,
            extra={"paymentFlow": "upfront"} if upfront else None,
        )
        try:
            built = self.server.build_payment_requirements(config)[0]
        except ValueError as error:
            raise ConfigError(
                f"the facilitator cannot serve {scheme} on {asset.network}: {error}"
            ) from None
        if not is_evm(asset.network) and "feePayer" not in built.extra:
            raise ConfigError(f"the facilitator names no fee payer on {asset.network}; use another")
        built.extra = {key: value for key, value in built.extra.items() if value is not None}
        return built.model_dump(by_alias=True)


def _read_kind(given: object) -> SupportedKind | None:
    try:
        return SupportedKind.model_validate(given)
    except ValidationError:
        return None


def _texts(given: object) -> list[str]:
    return [item for item in given if isinstance(item, str)] if isinstance(given, list) else []


def _start_server(supported: SupportedResponse) -> x402ResourceServerSync:
    from x402.mechanisms.evm.exact import ExactEvmServerScheme
    from x402.mechanisms.evm.upto import UptoEvmServerScheme

    evm_schemes: list[Any] = [ExactEvmServerScheme, UptoEvmServerScheme]
    schemes = [("eip155:*", scheme()) for scheme in evm_schemes]
    serves_solana = any(kind.network.startswith("solana:") for kind in supported.kinds)
    solana = _solana_scheme() if serves_solana else None
    if solana:
        schemes.append(("solana:*", solana))
    answered: Any = SimpleNamespace(get_supported=lambda: supported)
    server = x402ResourceServerSync(answered)
    for networks, scheme in schemes:
        server.register(networks, scheme)
    server.initialize()
    return server


def _solana_scheme() -> object | None:
    try:
        from x402.mechanisms.svm.exact import ExactSvmServerScheme
    except ImportError:
        return None
    return ExactSvmServerScheme()
