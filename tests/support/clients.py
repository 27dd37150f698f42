"""Other people's clients, installed on first use."""

import asyncio
import base64
import fcntl
import json
import os
import shutil
import subprocess
import sys
from contextlib import contextmanager

import httpx
from x402 import x402Client, x402ClientSync
from x402.extensions import sign_in_with_x as siwx
from x402.http.clients import x402_requests
from x402.http.clients.httpx import PaymentError, x402AsyncTransport
from x402.mechanisms.evm.batch_settlement import client as batch
from x402.mechanisms.evm.exact import ExactEvmClientScheme
from x402.mechanisms.evm.signers import EthAccountSignerWithRPC
from x402.mechanisms.evm.upto import UptoEvmClientScheme

from .servers import ROOT

CLIENTS = ROOT / "tests" / "clients"
CHANNEL_CLIENTS = ("python", "typescript")


@contextmanager
def _one_at_a_time():
    """Several test processes may want them at once."""
    with open(CLIENTS / "package.json") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        yield


def node(script):
    """The command that runs a script in that folder."""
    wanted, installed = (CLIENTS / "package.json").read_text(), CLIENTS / "node_modules/.installed"
    with _one_at_a_time():
        if not installed.exists() or installed.read_text() != wanted:
            options = ["--no-package-lock", "--no-audit", "--no-fund", "--ignore-scripts"]
            subprocess.run(
                [shutil.which("npm") or "npm", "install", *options], cwd=CLIENTS, check=True
            )
            installed.write_text(wanted)
    return ["node", CLIENTS / script]


def python_with_x402_1(script):
    folder = ROOT / ".venv-x402-1"
    with _one_at_a_time():
        if not (folder / "ready").exists():
            subprocess.run([sys.executable, "-m", "venv", folder], check=True)
            subprocess.run([folder / "bin/pip", "install", "-q", "x402==1.0.0"], check=True)
            (folder / "ready").touch()
    return [folder / "bin/python", CLIENTS / script]


def output_of(command, account=None):
    key = {"KEY": account.key.to_0x_hex()} if account else {}
    return json.loads(subprocess.check_output(command, env=os.environ | key))


def official_client(account):
    client = x402ClientSync()
    for scheme in (ExactEvmClientScheme, UptoEvmClientScheme):
        client.register("eip155:84532", scheme(account))
    return x402_requests(client)


@contextmanager
def channel_buyer(language, account, rpc=None, sign_in=False, salt=None):
    """A stock client that takes the first offer of `batch-settlement` or `exact`.

    It keeps its channels in memory, so another for the same account is that buyer restarted.
    `rpc` is the URL at which it reads the chain, and a new `salt` opens a new channel.
    """
    if language == "python":
        yield ChannelBuyer(_PythonClient(account, rpc, sign_in, salt).obey)
        return
    options = json.dumps({"rpc": rpc, "signIn": sign_in, "salt": salt})
    with subprocess.Popen(
        [*node("channel_buyer.mjs"), options],
        env=os.environ | {"KEY": account.key.to_0x_hex()},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as process:

        def obey(order):
            print(json.dumps(order), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        try:
            yield ChannelBuyer(obey)
        finally:
            process.kill()


class ChannelBuyer:
    def __init__(self, obey):
        self._obey = obey

    def buy(self, url, lose=False):
        """With `lose`, the seller answers the payment, but the client never sees that."""
        return Purchase(**self._obey({"buy": url, "count": 1, "lose": lose})[0])

    def buy_together(self, url, count):
        bought = self._obey({"buy": url, "count": count, "lose": False})
        return [Purchase(**each) for each in bought]

    def refund(self, url, units=None):
        """The receipt, or `{"thrown": message}`. By default it asks for all that is unspent."""
        return self._obey({"refund": url, "amount": units and str(units)})


class Purchase:
    """The last response, or what the client threw, and the headers of each request that it `sent`."""

    def __init__(self, sent, status=None, headers=None, text=None, thrown=None):
        self.sent, self.thrown = sent, thrown
        self.status, self.headers, self.text = status, headers or {}, text
        self.receipt = _decoded(self.headers, "payment-response")
        self.error = _decoded(self.headers, "payment-required").get("error")
        # Such as ["unpaid", "sign-in", "deposit"], ["unpaid", "voucher"] or ["unpaid", "exact"].
        self.tries = [_kind_of(request) for request in sent]
        self.payload = _decoded(sent[-1], "payment-signature").get("payload", {})
        self.config = self.payload.get("channelConfig")


def _decoded(headers, name):
    return json.loads(base64.b64decode(headers[name])) if name in headers else {}


def _kind_of(request):
    if payment := _decoded(request, "payment-signature"):
        return payment["payload"].get("type", payment["accepted"]["scheme"])
    return "sign-in" if "sign-in-with-x" in request else "unpaid"


class _PythonClient:
    """Takes the same orders as channel_buyer.mjs."""

    def __init__(self, account, rpc, sign_in, salt):
        signer = EthAccountSignerWithRPC(account, rpc) if rpc else account
        options = batch.BatchSettlementEvmSchemeOptions(salt=salt)
        self._scheme = batch.BatchSettlementEvmScheme(signer, options)
        self._client = x402Client()
        for scheme in (self._scheme, ExactEvmClientScheme(account)):
            self._client.register("eip155:84532", scheme)
        if sign_in:
            signers = siwx.CreateSIWxClientExtensionOptions(signers=[account])
            self._client.register_extension(siwx.create_siwx_client_extension(signers))

    def obey(self, order):
        if "buy" in order:
            return asyncio.run(self._buy_together(order["buy"], order["count"], order["lose"]))
        try:
            receipt = self._scheme.refund(order["refund"], batch.RefundOptions(order["amount"]))
        except RuntimeError as error:
            return {"thrown": str(error)}
        return receipt.model_dump(by_alias=True, exclude_none=True)

    async def _buy_together(self, url, count, lose):
        return await asyncio.gather(*(self._buy(url, lose) for _ in range(count)))

    async def _buy(self, url, lose):
        network = _Recording(lose)
        paying = x402AsyncTransport(self._client, network)
        async with httpx.AsyncClient(transport=paying, timeout=60) as http:
            try:
                response = await http.get(url)
            except (PaymentError, httpx.TransportError) as error:
                return {"sent": network.sent, "thrown": str(error)}
        seen = {"status": response.status_code, "headers": dict(response.headers)}
        return seen | {"sent": network.sent, "text": response.text}


class _Recording(httpx.AsyncHTTPTransport):
    def __init__(self, lose):
        super().__init__(verify=False)  # loading certificates is slow
        self.lose, self.sent = lose, []

    async def handle_async_request(self, request):
        self.sent.append(dict(request.headers))
        response = await super().handle_async_request(request)
        if self.lose and "payment-signature" in request.headers:
            await response.aread()
            raise httpx.ReadError("the response was lost")
        return response
