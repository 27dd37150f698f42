"""Reading the definition of the settings and of the prices: which keys there are, and what each takes and means."""

import inspect
import re
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple, get_origin, get_type_hints

from pydantic import BaseModel

from .fields import Takes

_ARGUMENT = re.compile(r"^    \**(\w+): (.*(?:\n        .*)*)", re.MULTILINE)


class Key(NamedTuple):
    name: str
    type: Any
    meaning: str  # in Markdown
    is_required: bool = False
    default: object = None
    default_in_words: str | None = None

    @property
    def plain_meaning(self) -> str:
        """Without the links, which lead somewhere only in the manual."""
        return re.sub(r"\[([^]]*)\]\([^)]*\)", r"\1", self.meaning)


def keys_of_model(model: type[BaseModel]) -> list[Key]:
    types = get_type_hints(model, include_extras=True)
    keys = []
    for name, field in model.model_fields.items():
        extra: Any = field.json_schema_extra or {}
        has_default = not (field.is_required() or field.default_factory)
        keys.append(
            Key(
                name,
                types[name],
                field.description or "",
                field.is_required(),
                field.default if has_default else None,
                extra.get("default_in_words"),
            )
        )
    return keys


def keys_of_builder(builder: Callable[..., object]) -> list[Key]:
    """Its arguments, with the meanings that its docstring gives them."""
    meanings = dict(_ARGUMENT.findall(inspect.getdoc(builder) or ""))
    keys = []
    for name, parameter in inspect.signature(builder).parameters.items():
        is_required = parameter.default is parameter.empty
        meaning = " ".join(meanings.get(name, "").split())
        default = None if is_required else parameter.default
        keys.append(Key(name, parameter.annotation, meaning, is_required, default))
    return keys


def summary_of(builder: Callable[..., object]) -> str:
    return (inspect.getdoc(builder) or "").partition("\n")[0]


def as_written(annotation: Any) -> tuple[Any, str | None]:
    """The type that a user may write, and the name of its form, if it has one."""
    if get_origin(annotation) is not Annotated:
        return annotation, None
    for note in reversed(annotation.__metadata__):
        if isinstance(note, Takes):
            return as_written(note.written)
        if isinstance(note, str):
            return annotation.__origin__, note
    return annotation.__origin__, None
