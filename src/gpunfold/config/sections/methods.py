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
    """Return the pydantic validator for the settings of the method with this name."""
    return TypeAdapter(METHODS[name])


def _checked_method(
    raw: Any, info: ValidationInfo, default: str = DEFAULT_METHOD
) -> dict[str, Any]:
    """Validate a method, and return its name with the settings that differ from the defaults."""
    raw = {"name": raw} if isinstance(raw, str) else raw
    if not isinstance(raw, dict):
        raise ValueError("Give a method's name, or a mapping with name and settings.")
    names = (str(value).lower() for key, value in raw.items() if str(key).lower() == "name")
    name = next(names, default)
    if name not in METHODS:
        raise SubkeyError("name", f"There is no method {name!r}. {suggest(name, METHODS)}")
    method: Any = METHODS[name]
    defaults = {field.name: field.default for field in fields(method)}
    recorded = (recorded_defaults(info) or {}).get(name, {})
    settings = _validated_settings(name, recorded | _given_settings(name, raw, defaults), defaults)
    changed = {setting: value for setting, value in settings.items() if value != defaults[setting]}
    return {"name": name} | changed


def _given_settings(name: str, raw: dict[Any, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    """Return the settings that the config gives a method, with keys and text in lower case."""
    try:
        given = known_keys(raw, ["name", *defaults])
    except SubkeyError as error:
        raise SubkeyError(error.keys, f"For {name}: {error}") from None
    return {
        setting: value.lower() if isinstance(value, str) else value
        for setting, value in given.items()
        if setting != "name"
    }


def _validated_settings(
    name: str, arguments: dict[str, Any], defaults: dict[str, Any]
) -> dict[str, Any]:
    """Return all settings of the method built from `arguments`, or raise the first mistake."""
    for setting, value in arguments.items():
        if isinstance(value, bool) and not isinstance(defaults[setting], bool):
            raise SubkeyError(setting, "This cannot be true or false.")
    try:
        settings: dict[str, Any] = asdict(adapter(name).validate_python(arguments))
    except ValidationError as error:
        first = error.errors()[0]
        cause = first.get("ctx", {}).get("error")
        message = str(cause) if isinstance(cause, InputError) else f"{first['msg']}."
        raise SubkeyError(first["loc"][:1], message) from None
    return settings


def _checked_ml(raw: Any, info: ValidationInfo) -> dict[str, Any]:
    """Validate `ml_fit`, whose method can only be `maximum_likelihood`."""
    settings = _checked_method(raw, info, "maximum_likelihood")
    if settings["name"] != "maximum_likelihood":
        raise SubkeyError("name", "This stage is always maximum_likelihood. Remove the name.")
    return settings


MethodSettings = Annotated[
    dict[str, Any], BeforeValidator(lambda raw, info: _checked_method(raw, info))
]
MlSettings = Annotated[dict[str, Any], BeforeValidator(_checked_ml)]
