"""What the site needs beyond the pages, which are plain Markdown so that they read well on a git host too."""

import os
import re
import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

from mkdocs.plugins import event_priority
from mkdocs.structure.files import File, InclusionLevel

DOCS = Path(__file__).resolve().parent
ROOT = DOCS.parent
LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+")  # the path of a relative link, without its anchor

_installed = TemporaryDirectory(prefix="x402-pricing-docs-")


@event_priority(100)  # before mkdocstrings reads its settings
def on_config(config):
    """Lay the source out as an install has it, so that the reference shows the real import paths."""
    package = Path(_installed.name, "x402_pricing")
    shutil.rmtree(package, ignore_errors=True)
    shutil.copytree(ROOT / "x402_pricing", package, ignore=shutil.ignore_patterns("integrations"))
    shutil.copytree(ROOT / "integrations", package / "integrations")
    config.plugins["mkdocstrings"].config.handlers["python"]["paths"] = [_installed.name]


def on_shutdown():
    _installed.cleanup()


def on_files(files, config):
    """Give a page to each file outside docs/ that the manual links to, such as CONTRIBUTING.md or an example."""
    waiting = [DOCS / page.src_uri for page in files.documentation_pages()]
    while waiting:
        page = waiting.pop()
        for link in LINK.findall(page.read_text(encoding="utf-8")):
            target = (page.parent / link).resolve()
            if target.is_file() and not files.get_file_from_path(_uri_of(target)):
                files.append(_page_for(target, config))
                if target.suffix == ".md":
                    waiting.append(target)


def on_page_markdown(markdown, page, **_):
    markdown = re.sub(r"(?m)^<!-- (::: \S+) -->$", r"\1\n", markdown)
    markdown = re.sub(r"(?ms)^```mermaid\nstateDiagram-v2\n(.*?)^```", _as_table, markdown)
    if page.file.generated_by:
        return markdown
    return _relinked(markdown, DOCS / page.file.src_uri)


def _uri_of(path):
    """Where a file of the repository is among the site's pages."""
    if path.is_relative_to(DOCS):
        return path.relative_to(DOCS).as_posix()
    return f"repository/{path.relative_to(ROOT).as_posix().removesuffix('.md')}.md"


def _relinked(markdown, source):
    def relink(link):
        target = (source.parent / link[0]).resolve()
        if not target.is_file():
            return link[0]  # for the build to report
        return Path(os.path.relpath(_uri_of(target), Path(_uri_of(source)).parent)).as_posix()

    return LINK.sub(relink, markdown)


def _page_for(path, config):
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".md":
        content = _relinked(text, path)
    else:
        content = f"# {path.relative_to(ROOT).as_posix()}\n\n````{path.suffix[1:]}\n{text}````\n"
    return File.generated(
        config, _uri_of(path), content=content, inclusion=InclusionLevel.NOT_IN_NAV
    )


def _as_table(diagram):
    """A git host draws a state diagram. The site would need a script from another host, so it lists the arrows."""
    rows = ["| From | To | When |", "|---|---|---|"]
    for line in diagram[1].splitlines():
        before, after, event = re.fullmatch(r" *(\S+) --> (\w+): (.+)", line).groups()
        rows.append(
            f"| {'The start' if before == '[*]' else f'`{before}`'} | `{after}` | {event} |"
        )
    return "\n".join(rows)
