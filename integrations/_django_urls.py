"""The routes of a Django project, Django REST framework's among them."""

from collections.abc import Hashable, Iterable, Iterator
from importlib import import_module
from itertools import product
from typing import Any

from x402_pricing.shop.for_web import ANY_METHOD, Survey, working_methods

from ._angled import with_wildcards
from ._django_regex import ANYTHING, fixed_start, paths_of
from ._layers import decorators_of, held_by, is_a

_RESOLVERS = "django.urls.resolvers"


def survey_django(survey: Survey, prefix: str) -> None:
    if not getattr(import_module("django.conf").settings, "ROOT_URLCONF", None):
        survey.add([ANY_METHOD], f"{prefix}/{ANYTHING}", None)  # each request brings its own
        return
    resolver = import_module("django.urls").get_resolver()
    _survey_patterns(survey, [f"{prefix}/"], resolver.url_patterns)


def _survey_patterns(survey: Survey, prefixes: list[str], entries: Iterable[Any]) -> None:
    for entry in entries:
        is_include = is_a(entry, _RESOLVERS, "URLResolver")
        spellings = _spellings(entry.pattern, is_include)
        if spellings is None:
            start = fixed_start(entry.pattern.regex.pattern)
            for prefix in prefixes:
                survey.add([ANY_METHOD], prefix + start + ANYTHING, None)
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
    return paths_of(pattern.regex.pattern, is_include)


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
