"""The routes of a Django project, Django REST framework's among them."""

import re
from collections.abc import Hashable, Iterable, Iterator
from importlib import import_module
from itertools import product
from typing import Any

from x402_pricing.shop.for_web import ANY_METHOD, Survey, with_wildcards, working_methods

from .._shared.wrappers import decorators_of, held_by, is_a

_RESOLVERS = "django.urls.resolvers"
_ANYTHING = "{path:path}"
_TOKEN = re.compile(r"\\.|\[(?:\\.|[^\]])*\]|\(\?P<\w+>|\(\?:|.")
# What Django's `normalize` keeps the meaning of. For the rest it picks an example.
_PLAIN = re.compile(r"\\\W|\\Z|\(\?:|[^.*+|{\[\\(]")


def survey_urls(survey: Survey, prefix: str) -> None:
    if not getattr(import_module("django.conf").settings, "ROOT_URLCONF", None):
        survey.add([ANY_METHOD], f"{prefix}/{_ANYTHING}", None)  # each request brings its own
        return
    resolver = import_module("django.urls").get_resolver()
    _survey_patterns(survey, [f"{prefix}/"], resolver.url_patterns)


def _survey_patterns(survey: Survey, prefixes: list[str], entries: Iterable[Any]) -> None:
    for entry in entries:
        is_include = is_a(entry, _RESOLVERS, "URLResolver")
        spellings = _spellings(entry.pattern, is_include)
        if spellings is None:
            start = _fixed_start(entry.pattern.regex.pattern)
            for prefix in prefixes:
                survey.add([ANY_METHOD], prefix + start + _ANYTHING, None)
            continue
        paths = [prefix + spelling for prefix, spelling in product(prefixes, spellings)]
        if is_include:
            _survey_patterns(survey, paths, entry.url_patterns)
            continue
        for path, (method, view) in product(paths, _handlers(entry.callback)):
            survey.add([method], path, (view, repr(entry.default_args)))


def _spellings(pattern: Any, is_include: bool) -> list[str] | None:
    """None for a regular expression that cannot be written as paths."""
    if is_a(pattern, _RESOLVERS, "LocalePrefixPattern"):
        return ["{language}/"] if pattern.prefix_default_language else ["", "{language}/"]
    if is_a(pattern, _RESOLVERS, "RoutePattern"):
        return [with_wildcards(str(pattern))]
    return _paths_of(pattern.regex.pattern, is_include)


def _handlers(callback: Any) -> Iterator[tuple[str, Hashable]]:
    """Each method that a view takes, and what answers it."""
    view_class = getattr(callback, "view_class", None) or getattr(callback, "cls", None)
    if view_class is None:
        layers = list(decorators_of(callback))
        allowed = [held_by(layer).get("request_method_list") for layer in layers]
        for method in working_methods(next(filter(None, allowed), [ANY_METHOD])):
            yield method, id(layers[-1])
        return
    arguments = getattr(callback, "view_initkwargs", None) or getattr(callback, "initkwargs", {})
    names = [name for name in view_class.http_method_names if hasattr(view_class, name)]
    actions = getattr(callback, "actions", None) or {name: name for name in names}
    for method in working_methods(map(str.upper, actions)):
        handler = getattr(view_class, actions[method.lower()], None)
        yield method, (view_class, handler, repr(arguments))


def _paths_of(regex: str, is_include: bool) -> list[str] | None:
    """The regular expression of a `re_path`, as paths with parameters. None if it cannot be written so."""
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
    return [f"{path.rstrip('/')}/{_ANYTHING}".lstrip("/") for path in paths] + longer


def _fixed_start(regex: str) -> str:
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
