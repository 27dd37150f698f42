"""The manual's code runs. A page's blocks run in order, in one folder and one namespace.

A block that starts with `# NAME.yaml` (or .toml, .py) is saved under that name, and a YAML one is checked. Other YAML
must load as settings, or as one route. In a console block, `...` stands for any output. Shell blocks are not run.
"""

import re
import shlex
from base64 import b64encode
from pathlib import Path

import pytest
import yaml

from x402_pricing.config.schema import Root, RouteSection

from .support.commands import cli
from .support.operators import TOKEN
from .support.servers import ROOT
from .support.shops import SELLER

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def run_console(text):
    for command, expected in re.findall(
        r"^\$ x402-pricing (.*)\n((?:[^$].*\n|\n)*)", text, re.MULTILINE
    ):
        result = cli(*shlex.split(command))
        assert result.code == 0, (command, result.err)
        assert re.fullmatch(
            ".*".join(map(re.escape, expected.split("..."))), result.out, re.DOTALL
        ), result.out


def check_yaml(text, name):
    if name is None:
        is_route = yaml.safe_load(text).keys() & {"price", "match"}
        name = "fragment.yaml"
        Path(name).write_text(
            "routes:\n  POST /x:\n" + re.sub("(?m)^", "    ", text) if is_route else text
        )
    result = cli("check", name)
    assert (result.err, "never match" in result.out) == ("", False), text


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_runs_and_the_links_lead_somewhere(page, monkeypatch):
    variables = {"X402_PAY_TO": SELLER, "X402_FACILITATOR_URL": "sandbox", "ADMIN_TOKEN": TOKEN}
    variables |= {"CDP_API_KEY_ID": "key-id", "CDP_API_KEY_SECRET": b64encode(bytes(64)).decode()}
    for name, value in variables.items() | {
        (name, "a-value-from-the-environment")
        for name in re.findall(r"\$\{(\w+_(?:KEY|SECRET))\}", page.read_text())
    }:
        monkeypatch.setenv(name, value)
    Path("pricing.yaml").write_text("routes: {}")
    namespace = {"__name__": "manual_page"}
    for language, text in re.findall(
        r"^```(\w+)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE
    ):
        name = (named := re.match(r"# (\w+\.(?:yaml|toml|py))\n", text)) and named[1]
        if name:
            Path(name).write_text(text)
        if language == "python":
            exec(compile(text, str(page), "exec"), namespace)
        elif language == "yaml" and name != "rates.yaml":
            check_yaml(text, name)
        elif language == "console":
            run_console(text)
    for name, test in namespace.items():
        if name.startswith("test_"):
            test()
    for target, _, anchor in (
        link.partition("#") for link in re.findall(r"\]\((?!http)([^)]+)\)", page.read_text())
    ):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        assert not anchor or anchor in (
            re.sub(r"[^\w-]", "", h.lower().replace(" ", "-"))
            for h in re.findall("(?m)^#+ (.*)", linked.read_text())
        ), anchor


def test_the_readme_lists_every_page_and_the_reference_every_setting():
    assert [
        page.name for page in PAGES[1:] if f"(docs/{page.name})" not in PAGES[0].read_text()
    ] == []
    reference = (ROOT / "docs/settings.md").read_text()
    assert [
        name
        for name in (*Root.model_fields, *RouteSection.model_fields)
        if not re.search(rf"`{name}[`.]", reference)
    ] == []
