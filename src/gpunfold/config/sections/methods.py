"""The `method` section, whose keys are the fields of the method's class."""

from dataclasses import asdict, fields
from functools import cache
from typing import Annotated, Any

from pydantic import BeforeValidator, TypeAdapter, ValidationError, ValidationInfo

from gpunfold.config.sections.base import SubkeyError, known_keys, recorded_defaults
from gpunfold.errors import InputError, suggest
from gpunfold.methods.registry import METHODS

DEFAULT_METHOD = "log_gp"


@cache
def adapter(name: str) -> TypeAdapter[Any]:
    return TypeAdapter(METHODS[name])


def _checked_method(
    raw: Any, info: ValidationInfo, default: str = DEFAULT_METHOD
) -> dict[str, Any]:
    """The name, and the settings that differ from the class's defaults."""
    raw = {"name": raw} if isinstance(raw, str) else raw
    if not isinstance(raw, dict):
        raise ValueError("Give a method's name, or a mapping with name and settings.")
    name = next((str(v).lower() for k, v in raw.items() if str(k).lower() == "name"), default)
    if name not in METHODS:
        raise SubkeyError("name", f"There is no method {name!r}. {suggest(name, METHODS)}")
    method: Any = METHODS[name]
    defaults = {field.name: field.default for field in fields(method)}
    try:
        given = known_keys(raw, ["name", *defaults])
    except SubkeyError as error:
        raise SubkeyError(error.keys, f"For {name}: {error}") from None
    arguments = {k: v.lower() if isinstance(v, str) else v for k, v in given.items() if k != "name"}
    arguments = (recorded_defaults(info) or {}).get(name, {}) | arguments
    for setting, value in arguments.items():
        if isinstance(value, bool) and not isinstance(defaults[setting], bool):
            raise SubkeyError(setting, "This cannot be true or false.")
    try:
        settings = asdict(adapter(name).validate_python(arguments))
    except ValidationError as error:
        first = error.errors()[0]
        cause = first.get("ctx", {}).get("error")
        message = str(cause) if isinstance(cause, InputError) else f"{first['msg']}."
        raise SubkeyError(first["loc"][:1], message) from None
    return {"name": name} | {k: v for k, v in settings.items() if v != defaults[k]}


def _checked_ml(raw: Any, info: ValidationInfo) -> dict[str, Any]:
    settings = _checked_method(raw, info, "maximum_likelihood")
    if settings["name"] != "maximum_likelihood":
        raise SubkeyError("name", "This stage is always maximum_likelihood. Remove the name.")
    return settings


MethodSettings = Annotated[
    dict[str, Any], BeforeValidator(lambda raw, info: _checked_method(raw, info))
]
MlSettings = Annotated[dict[str, Any], BeforeValidator(_checked_ml)]
