"""The base class, field types and helpers that all sections of the config share."""

from __future__ import annotations

import typing
from collections.abc import Collection, Iterator
from functools import cache
from typing import Annotated, Any, Literal, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    TypeAdapter,
    ValidationInfo,
    model_validator,
)
from pydantic.fields import FieldInfo

from gpunfold.errors import suggest

Item = TypeVar("Item")
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
NON_NEGATIVE: TypeAdapter[float] = TypeAdapter(
    NonNegative, config={"allow_inf_nan": False, "defer_build": True}
)
# By section, the key that a plain value stands for. In a file source, that key is `source`.
SHORTHANDS = {
    "method": "name",
    "resolution": "constant",
    "efficiency": "plateau",
    "normalisation": "up",
}
# A bin edge, which unlike other numbers may be infinite.
Edge = Annotated[float, Field(allow_inf_nan=True)]
# A list that is not empty. One item may stand for a list of one.
Several = Annotated[
    list[Item],
    BeforeValidator(lambda value: value if isinstance(value, list) else [value]),
    Field(min_length=1),
]


class SubkeyError(ValueError):
    """A mistake at `keys` below the section that is being validated."""

    def __init__(self, keys: str | tuple[str | int, ...], message: str) -> None:
        super().__init__(message)
        self.keys = (keys,) if isinstance(keys, str) else keys


def known_keys(raw: dict[Any, Any], known: Collection[str]) -> dict[str, Any]:
    """Return the mapping with its keys in lower case. Refuse unknown and repeated keys."""
    folded: dict[str, Any] = {}
    for key, value in raw.items():
        name = str(key).strip().lower()
        if name not in known:
            raise SubkeyError(str(key), f"This key is unknown. {suggest(name, known)}")
        if name in folded:
            raise SubkeyError(str(key), "This key appears twice. Keep one.")
        folded[name] = value
    return folded


def _leaves(annotation: Any) -> Iterator[Any]:
    """Yield the types within an annotation: `object` for a list or dict, `Literal` for choices."""
    origin = typing.get_origin(annotation)
    if origin in (dict, list):
        yield object
    elif origin is Literal:
        yield Literal
    elif arguments := typing.get_args(annotation):
        for argument in arguments:
            yield from _leaves(argument)
    else:
        yield annotation


@cache
def _kinds(section: type[Section], name: str) -> set[Any]:
    """Return the types that one field of a section accepts, as `_leaves` gives them."""
    return set(_leaves(section.model_fields[name].annotation))


def recorded_defaults(info: ValidationInfo) -> dict[str, dict[str, Any]] | None:
    """Return the defaults of the release that made a stored config, or None for a new config."""
    return info.context.get("defaults") if info.context else None


class Section(BaseModel):
    """A section of the config. Keys and choices may have any case; unknown keys are errors."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        defer_build=True,
    )

    @classmethod
    def from_shorthand(cls, raw: Any) -> Any:
        """Return the mapping that a short form stands for, and any other value unchanged."""
        return raw

    @model_validator(mode="before")
    @classmethod
    def _normalised(cls, raw: Any, info: ValidationInfo) -> Any:
        """Expand a shorthand, fold letter case, drop nulls, and fill in recorded defaults."""
        raw = cls.from_shorthand(raw)
        if not isinstance(raw, dict):
            return raw
        values = known_keys(raw, cls.model_fields)
        for name, value in list(values.items()):
            field = cls.model_fields[name]
            kinds = _kinds(cls, name)
            if value is None and not field.is_required():
                del values[name]
            elif isinstance(value, str) and Literal in kinds:
                values[name] = value.strip().lower()
            elif isinstance(value, bool) and bool not in kinds:
                raise SubkeyError(name, "This cannot be true or false.")
        if (recorded := recorded_defaults(info)) is None:
            return values
        # A subsection that is left out must be validated too, or it would miss its own record.
        subsections: dict[str, Any] = {
            name: {}
            for name, field in cls.model_fields.items()
            if isinstance(field.default, Section)
        }
        return subsections | recorded.get(cls.__name__, {}) | values

    def plain(self) -> dict[str, Any]:
        """Return the section as plain data, without the keys that have their default."""
        return self.model_dump(mode="python", exclude_defaults=True)


def key(default: Any, description: str, **constraints: Any) -> Any:
    """Declare a key of a section. `...` as the default makes it required.

    Users read the description, in docs/config.md and through the JSON schema.
    """
    return Field(default, description=description, **constraints)


def nested_types(annotation: Any) -> Iterator[Any]:
    """Yield an annotation and every type within it, but not the values of a `Literal`."""
    yield annotation
    if typing.get_origin(annotation) is not Literal:
        for argument in typing.get_args(annotation):
            yield from nested_types(argument)


def inner_sections(field: FieldInfo) -> list[type[Section]]:
    """Return the section classes that a field can hold."""
    kinds = nested_types(field.annotation)
    return [kind for kind in kinds if isinstance(kind, type) and issubclass(kind, Section)]


def sections_below(root: type[Section]) -> dict[str, type[Section]]:
    """Return `root` and every section class within it, by name, depth first."""
    sections: dict[str, type[Section]] = {}

    def visit(section: type[Section]) -> None:
        sections[section.__name__] = section
        for field in section.model_fields.values():
            for inner in inner_sections(field):
                if inner.__name__ not in sections:
                    visit(inner)

    visit(root)
    return sections
