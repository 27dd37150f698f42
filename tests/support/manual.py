"""Reading the manual's diagrams."""

import re

from .servers import ROOT


def arrows_under(heading):
    section = (ROOT / "docs/architecture.md").read_text().partition(f"## {heading}\n")[2]
    return set(re.findall(r"(?m)^ +(\w+) --> (\w+)", section.partition("\n## ")[0]))
