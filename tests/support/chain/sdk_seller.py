"""The SDK's own seller, against which our test buyers are proven."""

import asyncio
from contextlib import contextmanager
from types import SimpleNamespace

from eth_account import Account
from fastapi import FastAPI, Request
from x402 import x402ResourceServer
from x402.extensions import sign_in_with_x as siwx
from x402.http import FacilitatorConfig, HTTPFacilitatorClient, PaymentOption, RouteConfig
from x402.http.middleware.fastapi import PaymentMiddlewareASGI
from x402.mechanisms.evm.batch_settlement.server import BatchSettlementEvmScheme
from x402.mechanisms.evm.exact import ExactEvmServerScheme

from x402_pricing.integrations.cli.loopback import serving

from . import NETWORK


@contextmanager
def sdk_seller(facilitator_url):
    """Each route costs $0.001, and a deposit is for ten requests.

    /x and /slow sell over a channel, and /both offers `exact` too. /pass is paid for once by
    `exact`, and then opens to a sign-in. /me wants only a sign-in.
    """
    address, app = Account.create().address, FastAPI()

    @app.api_route("/{name}", methods=["GET", "POST"])
    async def goods(name: str, request: Request):
        await asyncio.sleep(0.5 if name == "slow" else 0)
        return (await request.body()).decode() or name

    def route(*schemes, **more):
        options = [PaymentOption(scheme, address, "$0.001", NETWORK) for scheme in schemes]
        return RouteConfig(accepts=options, **more)

    sign_in = siwx.declare_siwx_extension(siwx.DeclareSIWxOptions(network=NETWORK))
    routes = {
        "/x": route("batch-settlement"),
        "/slow": route("batch-settlement"),
        "/both": route("batch-settlement", "exact"),
        "/pass": route("exact", extensions=sign_in),
        "/me": route(extensions=sign_in),
    }
    server = x402ResourceServer(HTTPFacilitatorClient(FacilitatorConfig(url=facilitator_url)))
    server.register(NETWORK, BatchSettlementEvmScheme(address))
    server.register(NETWORK, ExactEvmServerScheme())
    built = []  # the sign-in needs the URL first

    async def forward(scope, receive, send):
        await (built[0] if built else app)(scope, receive, send)

    with serving(forward) as url:
        options = siwx.CreateSIWxHookOptions(storage=siwx.InMemorySIWxStorage(), origin=url)
        server.register_extension(siwx.create_siwx_resource_server_extension(options))
        built.append(PaymentMiddlewareASGI(app, routes, server))
        yield SimpleNamespace(url=url, address=address)
