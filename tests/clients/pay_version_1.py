"""KEY=0x... python pay_version_1.py URL: posts a form with PyPI's x402 1.0, which pays."""

import json
import os
import sys

from eth_account import Account
from x402.clients.requests import x402_requests

session = x402_requests(Account.from_key(os.environ["KEY"]))
response = session.post(sys.argv[1], data={"size": "large"}, files={"scan": b"a page"})
receipt = response.headers.get("x-payment-response")
print(json.dumps({"status": response.status_code, "body": response.text, "receipt": receipt}))
