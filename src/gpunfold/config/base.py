"""What all sections of the config share."""

from __future__ import annotations

import typing
from collections.abc import Collection, Iterator
from typing import Annotated, Any, Literal, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from gpunfold.errors import suggest

Item = TypeVar("Item")
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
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
    def _from_shorthand(cls, raw: Any) -> Any:
        return raw

    @model_validator(mode="before")
    @classmethod
    def _normalised(cls, raw: Any) -> Any:
        raw = cls._from_shorthand(raw)
        if not isinstance(raw, dict):
            return raw
        values = known_keys(raw, cls.model_fields)
        for name, value in list(values.items()):
            field = cls.model_fields[name]
            kinds = set(_leaves(field.annotation))
            if value is None and not field.is_required():
                del values[name]
            elif isinstance(value, str) and Literal in kinds:
                values[name] = value.strip().lower()
            elif isinstance(value, bool) and bool not in kinds:
                raise SubkeyError(name, "This cannot be true or false.")
        return values

    def plain(self) -> dict[str, Any]:
        """As JSON data, without the keys that have their default."""
        return self.model_dump(mode="python", exclude_defaults=True)


def key(default: Any, description: str, **constraints: Any) -> Any:
    """A field. `...` as the default makes it required."""
    return Field(default, description=description, **constraints)
