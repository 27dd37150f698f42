"""The page with which a browser pays. Its first use loads megabytes of script."""

import re
from collections.abc import Collection
from functools import cache
from html import escape
from typing import NamedTuple

from x402.schemas import PaymentRequired

from ..web.replies import PAYMENT_REQUIRED, Reply, reply
from .extensions import requires_identifier
from .networks import TEST_NETWORKS, is_evm, parse_network, takes_authorizations
from .requirements import Accepts, PaymentOption

# A browser sends these alike when it opens the page and when the page's script pays.
_STEADY_HEADERS = ("host", "cookie", "user-agent", "accept-language", "content-type")
_DECIMALS = 6  # the page shows the price as if every token had so many
_ROOT = '<div id="root">'
_BRAND_STYLE = (
    "display:flex;gap:.75rem;justify-content:center;align-items:center;"
    "padding-top:2rem;font-size:1.5rem;font-weight:600"
)


class Brand(NamedTuple):
    name: str | None
    logo: str | None


def as_page(
    challenge: Reply, accepts: Accepts, url: str, headers_read: Collection[str], brand: Brand
) -> Reply:
    """The same challenge as the SDK's paywall page, or as it is if that page could not pay it."""
    from x402.http import decode_payment_required_header
    from x402.http.paywall import create_paywall, evm_paywall, svm_paywall

    is_steady = all(name in _STEADY_HEADERS or name.startswith("x-") for name in headers_read)
    payable = [_page_can_pay(option) for option in accepts.options]
    if not (is_steady and any(payable)) or requires_identifier(accepts.extensions):
        return challenge
    header = dict(challenge.headers)[PAYMENT_REQUIRED]
    required = decode_payment_required_header(header)
    assert isinstance(required, PaymentRequired)
    # It looks only at the first.
    required.accepts = [required.accepts[payable.index(True)]]
    builder = create_paywall().with_network(evm_paywall).with_network(svm_paywall)
    is_testnet = required.accepts[0].network in TEST_NETWORKS
    builder.with_config(brand.name or "", brand.logo or "", is_testnet, current_url=url)
    page = _with_brand(builder.build().generate_html(required), brand).encode()
    return reply(challenge.status, page, ((PAYMENT_REQUIRED, header),), "text/html; charset=utf-8")


def _with_brand(page: str, brand: Brand) -> str:
    """The SDK's script only tells a wallet of it."""
    if not any(brand):
        return page
    logo = f'<img src="{escape(brand.logo)}" alt="" style="max-height:3rem">' if brand.logo else ""
    header = f'<header style="{_BRAND_STYLE}">{logo}{escape(brand.name or "")}</header>'
    return page.replace(_ROOT, header + _ROOT, 1)


def _page_can_pay(option: PaymentOption) -> bool:
    """It has no `upto`, and no way to approve Permit2."""
    if option.scheme != "exact" or option.decimals != _DECIMALS:
        return False
    if not is_evm(option.network):
        return option.network in map(parse_network, ("solana", "solana-devnet"))
    return takes_authorizations(option.extra) and _knows_chain(option.network.partition(":")[2])


@cache
def _knows_chain(chain_id: str) -> bool:
    """On a chain that its script does not list, the page stays blank."""
    from x402.http.paywall.evm_paywall_template import EVM_PAYWALL_TEMPLATE

    return re.search(f"id:{chain_id},(?:name|network):", EVM_PAYWALL_TEMPLATE) is not None
