"""Prints the tables of docs/benchmark.md.

python benchmarks/run.py [under_load] [crowds] [in_process] [tools] [over_loopback] [growth] [catalogue]
                         [look_ups] [reports] [vouchers]
"""

import contextlib
import importlib
import logging
import os
import sys
import tempfile
from pathlib import Path

PARTS = (
    "under_load",
    "crowds",
    "in_process",
    "tools",
    "over_loopback",
    "vouchers",
    "growth",
    "catalogue",
    "look_ups",
    "reports",
)

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(PARTS):
        sys.exit(__doc__)
    for name in [name for name in os.environ if name.startswith("X402_")]:
        del os.environ[name]  # a real shop's store must not take the benchmark's payments
    sys.path.append(
        str(Path(__file__).resolve().parents[1])
    )  # the tests know how to start PostgreSQL
    # The apps here have prices for routes that they lack, on purpose.
    logging.getLogger("x402_pricing").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for part in sys.argv[1:] or PARTS:
            importlib.import_module(part).run()
            print()
