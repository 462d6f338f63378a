"""What all sections of the config share."""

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
# The key that a plain value stands for, in sections that are no sources.
SHORTHANDS = {
    "method": "name",
    "resolution": "constant",
    "efficiency": "plateau",
    "normalisation": "up",
}
Edge = Annotated[float, Field(allow_inf_nan=True)]
# One item may stand for a list of one.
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
    """With keys in lower case. Unknown ones are refused."""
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
    if typing.get_origin(annotation) in (dict, list):
        yield object
    elif arguments := typing.get_args(annotation):
        for argument in arguments:
            yield from (
                _leaves(argument) if typing.get_origin(annotation) is not Literal else [Literal]
            )
    else:
        yield annotation


@cache
def _kinds(section: type[Section], name: str) -> set[Any]:
    return set(_leaves(section.model_fields[name].annotation))


def recorded_defaults(info: ValidationInfo) -> dict[str, dict[str, Any]] | None:
    """Those of the release that a stored config was made with."""
    return info.context.get("defaults") if info.context else None


class Section(BaseModel):
    """Keys and choices may have any letter case. Unknown keys are errors."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        defer_build=True,
    )

    @classmethod
    def from_shorthand(cls, raw: Any) -> Any:
        return raw

    @model_validator(mode="before")
    @classmethod
    def _normalised(cls, raw: Any, info: ValidationInfo) -> Any:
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
        inner: dict[str, Any] = {
            n: {} for n, field in cls.model_fields.items() if isinstance(field.default, Section)
        }
        return inner | recorded.get(cls.__name__, {}) | values

    def plain(self) -> dict[str, Any]:
        """As JSON data, without the keys that have their default."""
        return self.model_dump(mode="python", exclude_defaults=True)


def key(default: Any, description: str, **constraints: Any) -> Any:
    """A field. `...` as the default makes it required."""
    return Field(default, description=description, **constraints)


def nested_types(annotation: Any) -> Iterator[Any]:
    yield annotation
    if typing.get_origin(annotation) is not Literal:
        for argument in typing.get_args(annotation):
            yield from nested_types(argument)


def inner_sections(field: FieldInfo) -> list[type[Section]]:
    return [
        t for t in nested_types(field.annotation) if isinstance(t, type) and issubclass(t, Section)
    ]


def sections_below(
    root: type[Section], found: dict[str, type[Section]] | None = None
) -> dict[str, type[Section]]:
    found = {} if found is None else found
    found[root.__name__] = root
    for field in root.model_fields.values():
        for inner in inner_sections(field):
            if inner.__name__ not in found:
                sections_below(inner, found)
    return found
