"""Other people's clients, installed on first use."""

import fcntl
import json
import os
import shutil
import subprocess
import sys
from contextlib import contextmanager

from x402 import x402ClientSync
from x402.http.clients import x402_requests
from x402.mechanisms.evm.exact import ExactEvmClientScheme
from x402.mechanisms.evm.upto import UptoEvmClientScheme

from .servers import ROOT

CLIENTS = ROOT / "tests" / "clients"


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
