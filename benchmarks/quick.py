"""Compares the working tree with the last release, by the CPU time of a request. It fails on a slide.

python benchmarks/quick.py [COMMIT]
"""

import contextlib
import gc
import multiprocessing
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from multiprocessing.connection import Connection
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
# Two processes of the same code differ by a few percent, so each side has several.
PROCESSES, ROUNDS = 3, 7
MOST_SLOWER = 1.1
CASES = {
    "ASGI, free route": ("asgi", "/free", False),
    "ASGI 402, static price": ("asgi", "/static", False),
    "ASGI 402 with a quote, function": ("asgi", "/function", False),
    "ASGI 402 with a quote, surge": ("asgi", "/surge", False),
    "ASGI paid, static price": ("asgi", "/static", True),
    "ASGI paid, with a quote": ("asgi", "/function", True),
    "ASGI paid, facilitator over HTTP": ("http", "/static", True),
    "WSGI 402, static price": ("wsgi", "/static", False),
    "WSGI 402 with a quote, function": ("wsgi", "/function", False),
    "WSGI paid, static price": ("wsgi", "/static", True),
}


def git(*arguments: str) -> str:
    """Empty if it fails."""
    done = subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, text=True)
    return "" if done.returncode else done.stdout.strip()


def last_release() -> str:
    """The newest tag of a version. Until there is one, `main` is what is released."""
    return (
        git("describe", "--tags", "--abbrev=0", "--match", "v[0-9]*")
        or git("merge-base", "HEAD", "origin/main")
        or git("merge-base", "HEAD", "main")
        or "HEAD"
    )


def export(commit: str, folder: Path) -> None:
    archive = ["git", "archive", commit, "x402_pricing", "integrations"]
    packed = subprocess.check_output(archive, cwd=ROOT)
    subprocess.run(["tar", "-x"], input=packed, cwd=folder, check=True)
    # Where an install has it.
    installed = folder / "x402_pricing/integrations"
    shutil.copytree(folder / "integrations", installed, dirs_exist_ok=True)


def time_batches(source: Path, store_folder: str, facilitator: str, pipe: Connection) -> None:
    """In a process of its own, with the library from `source`. It answers each case's name with its time."""
    sys.path.insert(0, str(source))
    os.chdir(store_folder)
    import apps
    import in_process

    assert Path(sys.modules["x402_pricing"].__file__ or "").is_relative_to(source)
    in_process.clock = time.process_time
    made = {}
    for name in iter(pipe.recv, None):
        kind, path, paid = CASES[name]
        if kind not in made:
            apps.SERVICES = facilitator if kind == "http" else None
            made[kind] = apps.flask_app("ours") if kind == "wsgi" else apps.asgi_app("ours")
        gc.freeze()
        pipe.send(in_process.one_batch(made[kind], path, paid, bare=False))


@contextlib.contextmanager
def timing(source: Path, facilitator: str) -> Iterator[Connection]:
    spawn = multiprocessing.get_context("spawn")
    ours, theirs = spawn.Pipe()
    with tempfile.TemporaryDirectory() as folder:
        process = spawn.Process(target=time_batches, args=(source, folder, facilitator, theirs))
        process.start()
        theirs.close()
        try:
            yield ours
        finally:
            process.kill()
            process.join()


def measure(name: str, pipes: list[Connection]) -> tuple[float, float]:
    """The median batch of the release, whose pipes are the even ones, and of the tree. All take turns."""
    times = []
    for pipe in pipes * (ROUNDS + 1):
        pipe.send(name)
        times.append(pipe.recv())
    warm = times[len(pipes) :]
    return statistics.median(warm[::2]), statistics.median(warm[1::2])


def compare(release: str) -> list[str]:
    """Gives the cases that have slid."""
    from processes import UVICORN, running

    commit = git("rev-parse", "--short", "--verify", f"{release}^{{commit}}")
    if not commit:
        sys.exit(f"git finds no {release} here; run this in a clone, and name a commit of it")
    slid = []
    with contextlib.ExitStack() as stack:
        released = Path(stack.enter_context(tempfile.TemporaryDirectory())).resolve()
        export(commit, released)
        port = stack.enter_context(running(f"{UVICORN} services:app"))
        pipes = [
            stack.enter_context(timing(source, f"http://127.0.0.1:{port}/instant"))
            for source in (released, ROOT) * PROCESSES
        ]
        print(f"| CPU, µs a request | Release {commit} | This tree | Change |\n|---|--:|--:|--:|")
        for name in CASES:
            before, after = measure(name, pipes)
            print(
                f"| {name} | {before:.1f} | {after:.1f} | {after / before - 1:+.0%} |", flush=True
            )
            if after > before * MOST_SLOWER:
                slid.append(name)
    return slid


if __name__ == "__main__":
    for variable in [name for name in os.environ if name.startswith("X402_")]:
        del os.environ[variable]  # a real shop's store must not take the benchmark's payments
    os.environ["NO_PROXY"] = os.environ["no_proxy"] = "*"
    sys.path.append(str(ROOT))
    if slid := compare(sys.argv[1] if sys.argv[1:] else last_release()):
        sys.exit(f"over {MOST_SLOWER - 1:.0%} slower than the release: {'; '.join(slid)}")
