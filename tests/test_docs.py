"""The manual's code runs. A page's blocks run in order, in one folder and one namespace.

- A block that starts with `# NAME.yaml` (or .toml, .py) is saved under that name, and a YAML one is checked. Other YAML
  must load as settings, or as one route.
- A `python` block is run, and a `pycon` block is a doctest. Each `test_*` function is a test of its own, with the
  fixtures that it names.
- In a `console` block, each command must succeed and print what follows it, where `...` stands for any output. One that
  ends in `&` is a server, which takes the place of the one before. Port 8000 stands for a free port.
- `sh` blocks are not run.
"""

import doctest
import inspect
import os
import re
import shlex
import sqlite3
import subprocess
import sys
from base64 import b64encode
from contextlib import ExitStack
from pathlib import Path

import pytest
import yaml

from .support.commands import cli
from .support.operators import TOKEN
from .support.public import PUBLIC
from .support.servers import ROOT, free_port, process_on
from .support.shops import SELLER

README, INDEX = ROOT / "README.md", ROOT / "docs/index.md"
MANUAL = sorted((ROOT / "docs").rglob("*.md"))
PAGES = [README, ROOT / "CONTRIBUTING.md", *MANUAL]
TESTS = [
    pytest.param(page, name, id=f"{page.name}-{name}")
    for page in PAGES
    for name in re.findall(r"(?m)^def (test_\w+)", page.read_text())
]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks_of(page):
    """Each block's language, text and file name. It is saved under that name as it is reached."""
    for language, text in re.findall(r"(?ms)^```(\w+)\n(.*?)^```", page.read_text()):
        name = (named := re.match(r"# (\w+\.(?:yaml|toml|py))\n", text)) and named[1]
        if name:
            Path(name).write_text(text)
        yield language, text, name


def links_of(page):
    for link in re.findall(r"\]\((?!http)([^)]+)\)", page.read_text()):
        target, _, anchor = link.partition("#")
        yield (page.parent / target).resolve() if target else page, anchor


@pytest.fixture
def namespace(page, monkeypatch, tmp_path):
    """A reader's shell and folder, and the names that the page's code defines."""
    variables = {"X402_PAY_TO": SELLER, "X402_FACILITATOR_URL": "sandbox", "ADMIN_TOKEN": TOKEN}
    variables |= {"CDP_API_KEY_ID": "key-id", "CDP_API_KEY_SECRET": b64encode(bytes(64)).decode()}
    variables |= {"CHANNEL_KEY": "ab" * 32}
    for name, kind in re.findall(r"\$\{(\w+_(KEY|SECRET|URL))\}", page.read_text()):
        value = "http://127.0.0.1:9" if kind == "URL" else "a-value-from-the-environment"
        variables.setdefault(name, value)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    monkeypatch.delenv("BUYER_KEY", raising=False)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.syspath_prepend(tmp_path)
    Path("pricing.yaml").write_text("routes: {}")
    names = {"__name__": "manual_page"}
    yield names
    for value in names.values():
        if isinstance(value, sqlite3.Connection):  # a reader's is open until their process ends
            value.close()
    for module in tmp_path.glob("*.py"):
        sys.modules.pop(module.stem, None)


def run_python(text, page, namespace):
    # A process has one set of Django settings, so that page's app runs only in its server.
    # Mangum leaves an event loop open, so `hosts/test_deploying.py` runs it in a process of its own.
    if "settings.configure(" not in text and "Mangum(" not in text:
        exec(compile(text, str(page), "exec"), namespace)


def run_doctest(text, page, namespace):
    test, report = doctest.DocTestParser().get_doctest(text, namespace, page.name, None, 0), []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    assert not runner.run(test, out=report.append, clear_globs=False).failed, "".join(report)
    namespace.update(test.globs)


def run_console(text, server, port):
    for command, expected in re.findall(r"(?m)^\$ (.*)\n((?:(?!\$ ).*\n)*)", text):
        words = shlex.split(re.sub(r"\b8000\b", str(port), command))
        if words[-1] == "&":
            server.close()
            server.enter_context(process_on(port, ["env", *words[:-1]]))
            continue
        printed = output_of(words)
        pattern = ".*".join(map(re.escape, expected.rstrip("\n").split("...")))
        assert re.fullmatch(pattern, printed.rstrip("\n"), re.DOTALL), printed


def output_of(words):
    """`buy` has a process of its own, so that its two streams mix as they do in a terminal."""
    if words[0] == "x402-pricing" and words[1] != "buy":
        result = cli(*words[1:])
        assert result.code == 0, (words, result.err)
        return result.out
    result = subprocess.run(words, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    assert result.returncode == 0, (words, result.stdout)
    return result.stdout


def check_yaml(text, name):
    if name is None:
        is_route = yaml.safe_load(text).keys() & {"price", "match"}
        name = "fragment.yaml"
        Path(name).write_text(
            "routes:\n  POST /x:\n" + re.sub("(?m)^", "    ", text) if is_route else text
        )
    result = cli("check", name)
    assert (result.err, "never match" in result.out) == ("", False), text


@each_page
def test_the_code_runs(page, namespace, monkeypatch):
    port = free_port()
    monkeypatch.setenv("UVICORN_PORT", str(port))
    with ExitStack() as server:
        for language, text, name in blocks_of(page):
            if language == "python":
                run_python(text, page, namespace)
            elif language == "pycon":
                run_doctest(text, page, namespace)
            elif language == "yaml" and name != "rates.yaml":
                check_yaml(text, name)
            elif language == "console":
                run_console(text, server, port)


@pytest.mark.parametrize(("page", "name"), TESTS)
def test_a_pages_own_test(page, name, namespace, request):
    for language, text, _ in blocks_of(page):
        if language == "python":
            run_python(text, page, namespace)
    test = namespace[name]
    test(**{each: request.getfixturevalue(each) for each in inspect.signature(test).parameters})


@each_page
def test_the_links_lead_somewhere_on_a_git_host(page):
    """`make docs` checks them on the site."""
    for linked, anchor in links_of(page):
        assert linked.exists(), linked
        if anchor:
            prose = re.sub(r"(?ms)^```.*?^```", "", linked.read_text())
            assert anchor in [
                re.sub(r"[^\w-]", "", heading.lower().replace(" ", "-"))
                for heading in re.findall("(?m)^#+ (.*)", prose)
            ], linked


@each_page
def test_no_syntax_that_only_the_site_would_show(page):
    assert re.findall(r"(?m)^(?:!!!|\?\?\?|===|--8<--|:::) .*", page.read_text()) == []


def test_the_front_page_lists_every_page_and_the_readme_all_but_the_recipes():
    def missing_from(page):
        return set(MANUAL) - {page} - {linked for linked, _ in links_of(page)}

    assert missing_from(INDEX) == set()
    assert {page for page in missing_from(README) if page.parent.name != "recipes"} == set()


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs/api.md").read_text()
    names = " ".join(PUBLIC.values()).split()
    assert [name for name in names if not re.search(rf"[`.]{name}`", reference)] == []


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    command = [sys.executable, "-m", "mkdocs", "build", "--quiet", "--site-dir", folder]
    subprocess.run(command, cwd=ROOT, check=True)
    return folder


def test_the_site_shows_every_public_name_and_no_private_one(site):
    """A name with no docstring is left out of the reference, so this finds those too."""
    html = (site / "api/index.html").read_text()
    shown = set(re.findall(r'<h[34] id="(x402_pricing\.[\w.]+)"', html))
    public = {f"{module}.{name}" for module, names in PUBLIC.items() for name in names.split()}
    assert public - shown == set()
    members = shown - public
    assert {
        each for each in members if "._" in each or each.rpartition(".")[0] not in public
    } == set()


def test_the_site_loads_nothing_from_other_hosts(site):
    """The theme fetches a script for an element of the class `mermaid`."""
    loads = r'<(?:link|script|img)\b[^>]*(?:href|src)="(?:https?:)?//|class="mermaid"'
    assert [page for page in site.rglob("*.html") if re.search(loads, page.read_text())] == []
