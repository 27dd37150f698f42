"""Asking the facilitator, the store and the chain whether a configuration can sell. No money moves."""

import os
import secrets
import time
from collections.abc import Iterator
from contextlib import closing
from decimal import Decimal
from pathlib import Path

from x402.schemas import PaymentRequirements

from ...checkout.route import Route
from ...errors import ConfigError, StoreError
from ...flow import Flow, drive
from ...protocol.chain.rpc import MALFORMED, ChainError, Node
from ...protocol.chain.transfers import TRANSFER
from ...protocol.facilitator.calls import Facilitator, is_about_the_payment
from ...protocol.networks import TEST_NETWORKS, Payee, is_evm
from ...protocol.schemes.signing import can_sign, sign_transfer
from ...store import is_in_memory, open_store, sqlite_path
from ...store.base import FORMAT, Store
from ...values.money import format_money, to_units
from ..shop import Shop
from .channel_check import check_channels, check_what_is_left
from .results import Result
from .trial_sale import try_a_commit, try_a_sale

_TRIAL_PRICE = Decimal("0.01")
_CLOCK_TOLERANCE = 60  # seconds
_OLDER_FORMAT = "the store can be written, but no sale could be tried until the app has migrated its older format"


def check_live(shop: Shop, store_url: str | None) -> Iterator[Result]:
    """`store_url` is the configured one; if that is unused, the shop's own is in memory."""
    routes = shop.routes.on_sale() or [shop.routes.tab_route]
    prices = _least_prices(routes)
    yield from _check_facilitator(shop, routes, prices)
    yield from _check_store(store_url)
    if shop.services.channels is None:
        yield from check_what_is_left(shop)
    elif shop.services.facilitator.is_connected:
        yield from check_channels(shop, shop.services.channels, [p for p, _ in prices], store_url)
    nodes = shop.services.chains.nodes
    for network in dict.fromkeys(payee.asset.network for payee, _ in prices):
        if is_evm(network):
            payees = [payee for payee, _ in prices if payee.asset.network == network]
            yield _check_chain(nodes.get(network) or nodes.get(""), network, payees)


def _least_prices(routes: list[Route]) -> list[tuple[Payee, Decimal]]:
    """Each way to be paid, with its least fixed price, since a facilitator may have a minimum."""
    least: dict[tuple[str, str, str], tuple[Payee, Decimal]] = {}
    for route in routes:
        price = route.bound.fixed.amount if route.bound.fixed else _TRIAL_PRICE
        for payee in route.definition.payees:
            key = payee.asset.network, payee.asset.address, payee.address
            if key not in least or price < least[key][1]:
                least[key] = payee, price
    return list(least.values())


def _check_facilitator(
    shop: Shop, routes: list[Route], prices: list[tuple[Payee, Decimal]]
) -> Iterator[Result]:
    facilitator = shop.services.facilitator
    name = f"the facilitator ({facilitator.name})"
    if problem := facilitator.ask_what_it_supports():
        yield Result("problem", f"{name} does not say what it supports: {problem}")
        return
    unserved = [problem for route in routes if (problem := _why_not_served(route))]
    yield from (Result("problem", problem) for problem in unserved)
    if not unserved:
        yield Result("ok", f"{name} supports every route's scheme and network")
    for payee, price in prices:
        network = payee.asset.network
        if is_evm(network) and ("exact", network) in facilitator.supported.kinds:
            yield _try_a_payment(facilitator, payee, price)
        elif not unserved:
            yield _not_tried(payee)
    if all(payee.asset.network in TEST_NETWORKS for payee, _ in prices):
        yield Result("warning", "only test networks are accepted; for real money, set network")


def _why_not_served(route: Route) -> str | None:
    try:
        route.accepts.build(route.bound.metered, None)
    except ConfigError as error:
        return f"{route.name}: {error}"
    return None


def _try_a_payment(facilitator: Facilitator, payee: Payee, price: Decimal) -> Result:
    """From a new and empty wallet, and only verified. All is well if the wallet is what it objects to."""
    from eth_account import Account

    wire = facilitator.supported.requirements(payee, "exact", 60, upfront=False)
    units = to_units(price, payee.asset.decimals)
    requirements = PaymentRequirements.model_validate(wire | {"amount": str(units)})
    if not can_sign(requirements):
        return _not_tried(payee)
    nonce, expires = f"0x{secrets.token_hex(32)}", int(time.time()) + 60
    payload = sign_transfer(Account.create(), requirements, nonce, expires)
    verdict = drive(facilitator.ask_to_verify(payload, requirements))
    trial = f"a trial payment of {format_money(price)} on {payee.asset.network}"
    if verdict.accepted or "insufficient" in verdict.reason:
        return Result("ok", f"the facilitator verifies {trial}")
    if "signature" in verdict.reason:
        fix = "check the asset's name and version in extra"
        return Result("problem", f"the facilitator refuses {trial}: {verdict.explain()}; {fix}")
    if is_about_the_payment(verdict):
        return Result("warning", f"{trial}, from an empty wallet, got {verdict.explain()}")
    return Result("problem", f"the facilitator does not verify {trial}: {verdict.explain()}")


def _not_tried(payee: Payee) -> Result:
    asset = payee.asset
    return Result(
        "warning", f"no trial payment can be made of {asset.address} on {asset.network}; buy once"
    )


def _check_store(url: str | None) -> Iterator[Result]:
    path = sqlite_path(url)
    if is_in_memory(url):
        yield Result("warning", "the store is in memory, so the ledger is lost at exit; set store")
    elif path and not path.exists():
        yield _check_new_file(path.absolute())
    else:
        try:
            with closing(open_store(url)) as store:
                yield from _try_the_store(store)
        except ConfigError as error:
            yield Result("problem", str(error))
        except StoreError as error:
            fix = (
                "check the store setting, and that its server is up and takes writes from this user"
            )
            yield Result("problem", f"the store cannot record a sale ({error}); {fix}")


def _try_the_store(store: Store) -> Iterator[Result]:
    stored_format = store.stored_format()
    if stored_format:
        try_a_commit(store)
    if 0 < stored_format < FORMAT:
        risks = [_OLDER_FORMAT, *store.risks()]
    else:
        risks = try_a_sale(store)
        yield Result("ok", "the store can be written, and takes a sale's transactions")
    yield from (Result("warning", risk) for risk in risks)


def _check_new_file(path: Path) -> Result:
    folder = next(parent for parent in path.parents if parent.exists())
    if folder.is_dir() and os.access(folder, os.W_OK | os.X_OK):
        return Result("ok", f"the store will be created at {path}")
    return Result("problem", f"the store cannot be created at {path}; choose a writable folder")


def _check_chain(node: Node | None, network: str, payees: list[Payee]) -> Result:
    if node is None:
        return Result(
            "warning", f"no rpc is set for {network}, so some unknown payments will need a person"
        )
    name = f"the rpc node at {node.host}"
    try:
        problem = drive(_what_is_wrong(node, network, payees))
    except ChainError as error:
        problem = f"is failing: {error}; check the rpc setting"
    except MALFORMED:
        problem = "does not answer as an EVM node; check the rpc setting"
    return (
        Result("problem", f"{name} {problem}")
        if problem
        else Result("ok", f"{name} serves {network}")
    )


def _what_is_wrong(node: Node, network: str, payees: list[Payee]) -> Flow[str | None]:
    served = yield from node.network()
    if served != network:
        return f"serves {served}, not {network}; give rpc a URL for each network"
    head = yield from node.block()
    if abs(time.time() - head.time) > _CLOCK_TOLERANCE:
        return "is over a minute from this machine's clock; use another node, or set the clock"
    for payee in payees:
        asset = payee.asset.address
        code = yield from node.call("eth_getCode", asset, "latest")
        if code == "0x":
            return f"has no contract at {asset}; check the asset in accepts"
        nobody = "0x" + "ff" * 32
        yield from node.logs(asset, [TRANSFER, nobody], head.number, head.number)
    return None
