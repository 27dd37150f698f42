"""The page with which a browser pays."""

from x402.schemas import PaymentRequired

from ..web.replies import PAYMENT_REQUIRED, Reply, reply
from .networks import TEST_NETWORKS


def as_page(challenge: Reply) -> Reply:
    """The same challenge as the SDK's paywall page. Its first use loads megabytes of script."""
    from x402.http import decode_payment_required_header
    from x402.http.paywall import create_paywall, evm_paywall, svm_paywall

    header = dict(challenge.headers)[PAYMENT_REQUIRED]
    required = decode_payment_required_header(header)
    assert isinstance(required, PaymentRequired) and required.resource
    builder = create_paywall().with_network(evm_paywall).with_network(svm_paywall)
    builder.with_config(
        testnet=required.accepts[0].network in TEST_NETWORKS, current_url=required.resource.url
    )
    page = builder.build().generate_html(required).encode()
    return reply(challenge.status, page, ((PAYMENT_REQUIRED, header),), "text/html; charset=utf-8")
