"""The public names, and what a plain install gives."""

import ast
import importlib
import inspect
import os
import re
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path
from types import FunctionType

import pytest

from .support.public import PUBLIC
from .support.servers import ROOT

MEMBERS = {
    "Pricing": "close flag payment payments",
    "PriceRequest": "body headers method params path query raw_body",
    "Rates": "cost",
    "SurgeEngine": "demand formatted_price price raw_price record reset status tier",
}


def imported_names():
    for path in (*(ROOT / "x402_pricing").rglob("*.py"), *(ROOT / "integrations").rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if getattr(node, "module", None) else ""
                yield from ((prefix + name.name).split(".") for name in node.names)


def test_no_folder_of_code_has_more_than_twenty_files():
    command = ["git", "ls-files", "x402_pricing", "integrations", "tests"]
    files = subprocess.check_output(command, cwd=ROOT, text=True).split()
    assert Counter(Path(name).parent for name in files).most_common(1)[0][1] <= 20


def test_no_test_file_imports_another():
    for path in (ROOT / "tests").rglob("test_*.py"):
        assert not re.search(r"(?m)^from \.[\w.]*\btest_", path.read_text()), path


def test_the_sdk_is_used_through_public_names_only():
    used = [name for name in imported_names() if name[0] == "x402"]
    assert used
    assert not any(part.startswith("_") for name in used for part in name)


@pytest.mark.parametrize("module", PUBLIC)
def test_the_public_names(module):
    assert sorted(importlib.import_module(module).__all__) == sorted(PUBLIC[module].split())


@pytest.mark.parametrize("name", MEMBERS)
def test_the_public_members(name):
    members = inspect.getmembers(getattr(importlib.import_module("x402_pricing"), name))
    assert [member for member, _ in members if not member.startswith("_")] == MEMBERS[name].split()


def public_things():
    for module, names in PUBLIC.items():
        for name in set(names.split()) - {"current_payment"}:  # a proxy, described where it is made
            thing = getattr(importlib.import_module(module), name)
            yield name, thing
            for member, value in vars(thing).items() if inspect.isclass(thing) else ():
                if member[0] != "_" and isinstance(value, FunctionType | property):
                    yield f"{name}.{member}", getattr(value, "fget", value)


def test_every_public_name_says_what_each_argument_means():
    for name, thing in public_things():
        assert thing.__doc__, name
        parameters = () if name == "ConfigError" else inspect.signature(thing).parameters
        taken = [each for each in parameters if each != "self" and each[0] != "_"]
        section = re.search(r"Args:\n(.*?)(\n\n|$)", inspect.getdoc(thing), re.DOTALL)
        described = re.findall(r"(?m)^    \**(\w+): \S", section[1] if section else "")
        assert described == taken, name


def test_the_pytest_plugin_loads_none_of_the_package():
    code = "import sys, pytest_x402_pricing; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert [name for name in loaded if "x402" in name and "editable" not in name] == [
        "pytest_x402_pricing"
    ]


def test_a_clone_needs_no_install_of_the_package_and_no_link():
    code = "from x402_pricing.integrations import wsgi; print(wsgi.__file__)"
    # -S leaves out the hook of an editable install.
    paths = os.pathsep.join(filter(None, sys.path))
    command = [sys.executable, "-S", "-c", code]
    found = subprocess.check_output(command, cwd=ROOT, env=os.environ | {"PYTHONPATH": paths})
    assert Path(found.decode().strip()) == ROOT / "integrations" / "wsgi.py"
    assert b"120000 " not in subprocess.check_output(["git", "ls-files", "-s"], cwd=ROOT)


def test_importing_and_help_load_nothing_heavy():
    code = "import sys, x402_pricing.integrations.cli; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert (
        loaded
        & {"x402", "web3", "genai_prices", "pydantic", "httpx", "starlette", "uvicorn", "yaml"}
        == set()
    )


def test_the_demo_runs_from_a_plain_install_of_a_git_url(tmp_path):
    """pip builds the wheel from a clone, so this covers both, and a file that was never added to git fails it."""
    source = tmp_path / "source"
    for name in subprocess.check_output(["git", "ls-files", "-z"], cwd=ROOT, text=True).split("\0")[
        :-1
    ]:
        (source / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, source / name)
    for command in (
        "init -q",
        "add .",
        "-c user.name=test -c user.email=test@localhost commit -qm test",
    ):
        subprocess.run(["git", *command.split()], cwd=source, check=True)
    subprocess.run([sys.executable, "-m", "venv", "plain"], check=True)
    subprocess.run(
        ["plain/bin/pip", "install", "-q", "--no-compile", f"git+{source.as_uri()}"], check=True
    )
    printed = subprocess.check_output(["plain/bin/x402-pricing", "demo"], text=True)
    assert (printed.count(" 200  paid $"), "quote held" in printed) == (21, True)
    assert ("free, 0 left" in printed, "Install the mcp extra" in printed) == (True, True)
    [packages] = Path("plain/lib").glob("*/site-packages")
    assert not any(
        (packages / name).exists()
        for name in ("integrations", "tests", "flask", "fastapi", "redis", "psycopg", "mcp")
    )
    installed = packages / "x402_pricing"
    for file in (source / "integrations").rglob("*.*"):
        assert (installed / file.relative_to(source)).read_bytes() == file.read_bytes()
    for file in (source / "x402_pricing").rglob("*.*"):
        if file.parent.name != "integrations":  # which only leads to the folder above
            assert (packages / file.relative_to(source)).read_bytes() == file.read_bytes()
