"""Reading the regular expression of a `re_path` as paths with parameters."""

import re
from importlib import import_module

ANYTHING = "{path:path}"
_TOKEN = re.compile(r"\\.|\[(?:\\.|[^\]])*\]|\(\?P<\w+>|\(\?:|.")
# What Django's `normalize` keeps the meaning of. For the rest it picks an example.
_PLAIN = re.compile(r"\\\W|\\Z|\(\?:|[^.*+|{\[\\(]")


def paths_of(regex: str, is_include: bool) -> list[str] | None:
    """None if it cannot be written so."""
    groups = _groups(regex)
    if groups is None:
        return None
    try:
        forms = import_module("django.utils.regex_helper").normalize(regex)
    except (NotImplementedError, ValueError):
        return None
    paths = []
    for path, names in forms:
        for name in names:
            spans = _takes_slashes(groups.get(name, ""))
            path = path.replace(f"%({name})s", f"{{{name}:path}}" if spans else f"{{{name}}}")
        paths.append(path)
    if is_include or regex.endswith(("$", r"\Z")):
        return paths
    # With no $, it matches whatever follows too.
    longer = [path + "{more}" for path in paths if path and not path.endswith(("/", "}"))]
    return [f"{path.rstrip('/')}/{ANYTHING}".lstrip("/") for path in paths] + longer


def fixed_start(regex: str) -> str:
    """The whole segments that every match begins with."""
    start = None if "|" in regex else re.match(r"\^((?:[\w-]+/)+)(?![?*{])", regex)
    return start[1] if start else ""


def _groups(regex: str) -> dict[str, str] | None:
    """The outermost capturing groups, by Django's names. None if more than plain text lies between them."""
    groups: dict[str, str] = {}
    name, depth, unnamed = "", 0, 0
    for token in _TOKEN.findall(regex):
        if depth:
            depth += token.startswith("(") - (token == ")")
            groups[name] += token if depth else ""
        elif token == "(" or token.startswith("(?P<"):
            name, depth = token[4:-1] or f"_{unnamed}", 1
            unnamed += token == "("
            groups[name] = ""
        elif not _PLAIN.fullmatch(token):
            return None
    return groups


def _takes_slashes(group: str) -> bool:
    try:
        return any(re.fullmatch(group, sample) for sample in ("a/b", "1/2"))
    except re.error:  # it refers to another group
        return False
