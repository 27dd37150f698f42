"""Prints the tables of docs/benchmark.md.

python benchmarks/run.py [under_load] [crowds] [in_process] [tools] [over_loopback] [growth] [catalogue]
                         [look_ups] [reports] [vouchers]
"""

import contextlib
import importlib
import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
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


def run_part(part: str) -> None:
    sys.path.append(str(ROOT))  # the tests know how to start PostgreSQL
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        importlib.import_module(part).run()
    print(flush=True)


if __name__ == "__main__":
    parts = sys.argv[1:] or PARTS
    if not set(parts) <= set(PARTS):
        sys.exit(__doc__)
    for name in [name for name in os.environ if name.startswith("X402_")]:
        del os.environ[name]  # a real shop's store must not take the benchmark's payments
    if len(parts) == 1:
        run_part(parts[0])
    else:  # each in a process of its own, or it would measure the memory and threads of the last
        for part in parts:
            subprocess.run([sys.executable, __file__, part], check=True)
