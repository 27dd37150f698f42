"""Running the command line in this process, and trying a price without a server."""

import io
import json
import sys
from contextlib import redirect_stderr, redirect_stdout
from types import SimpleNamespace
from unittest import mock

from x402_pricing.integrations.cli import main
from x402_pricing.shop.operations.preview import preview


def cli(*arguments):
    out, err, code = io.StringIO(), io.StringIO(), 0
    with (
        mock.patch.object(sys, "argv", ["x402-pricing", *map(str, arguments)]),
        redirect_stdout(out),
        redirect_stderr(err),
    ):
        try:
            main()
        except SystemExit as stop:
            code = stop.code or 0
    if isinstance(code, str):
        return SimpleNamespace(code=1, out=out.getvalue(), err=code)
    return SimpleNamespace(code=code, out=out.getvalue(), err=err.getvalue())


def tried(pricing, url="/x", body=None, method="POST", headers=None, **options):
    raw = body if isinstance(body, bytes) else b"" if body is None else json.dumps(body).encode()
    return preview(pricing._shop, method, url, (headers or {}).items(), raw, **options)


def price_of(pricing, *arguments, **options):
    return tried(pricing, *arguments, **options)["price"]
