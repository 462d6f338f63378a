"""Merging the `defaults` section: settings that each analysis has unless it overrides them."""

from typing import Any

from gpunfold.config.sections.base import SHORTHANDS, SubkeyError
from gpunfold.config.sections.inputs import RESPONSE_KEYS, SOURCE_KEYS
from gpunfold.config.sections.methods import DEFAULT_METHOD

# The keys below these are the user's names, whose letter case counts.
_NAMED_SOURCES = ("backgrounds", "theory", "truths")
_NAMED = ("systematics", "channels", *_NAMED_SOURCES)
# Each list holds sets of keys that exclude each other. An analysis that gives a key of one set
# inherits no key of the list's other sets.
_ALTERNATIVES = (
    [{"toy"}, {"inputs"}, {"channels"}],
    [{key} for key in RESPONSE_KEYS],
    [{"bins", "range", "log"}, {"edges"}, {"slices"}],
    [{"values"}, {"range"}],
    [{"row"}, {"column"}],
)


def with_defaults(config: dict[str, Any]) -> dict[str, Any]:
    """Return the raw config with its `defaults` section merged into each analysis, and removed."""
    defaults, analyses = config.get("defaults"), config.get("analyses")
    rest = {key: value for key, value in config.items() if key != "defaults"}
    if defaults is None or not isinstance(analyses, dict):
        return rest
    if not isinstance(defaults, dict):
        raise SubkeyError("defaults", "Expected the keys of an analysis. Check the indentation.")
    merged = {name: _over_default(given or {}, defaults, ()) for name, given in analyses.items()}
    return rest | {"analyses": merged}


def _over_default(given: Any, default: Any, path: tuple[str, ...]) -> Any:
    """Return the value that an analysis gives at the keys `path`, merged over the default there.

    Mappings merge key by key. Any other value replaces the default, and null removes it.
    """
    section = path[-1] if path else ""
    is_source = _is_source(path)
    given, default = _expand_shorthands(given, default, section, is_source)
    if not (isinstance(default, dict) and isinstance(given, dict)):
        return given
    inherited = {_folded(key, section): value for key, value in default.items()}
    if section == "method" and _names_another_method(given, inherited):
        return given
    for key in _displaced_keys(given, section, is_source):
        inherited.pop(key, None)
    spellings = {_folded(key, section): key for key in given}
    merged = {spellings.get(key, key): value for key, value in inherited.items()}
    for key, value in given.items():
        folded = _folded(key, section)
        if value is None and folded in inherited:
            del merged[key]
        else:
            merged[key] = _over_default(value, inherited.get(folded), (*path, folded))
    return merged


def _is_source(path: tuple[str, ...]) -> bool:
    """Return whether these keys lead to a file source. A toy has none."""
    if not path or "toy" in path:
        return False
    return path[-1] in SOURCE_KEYS or (len(path) > 1 and path[-2] in _NAMED_SOURCES)


def _folded(key: Any, section: str) -> Any:
    """Return a key of `section` in the form for comparing: lower case, unless it is a name."""
    return key if section in _NAMED else str(key).strip().lower()


def _expand_shorthands(given: Any, default: Any, section: str, is_source: bool) -> tuple[Any, Any]:
    """Return `given` and `default`, with a shorthand written out if the other is a mapping.

    The name of a given method is always written out.
    """
    if is_source and isinstance(given, str) and isinstance(default, dict):
        given = {"source": given}
    if isinstance(given, dict) and isinstance(default, str | int | float):
        short_key = "source" if is_source else SHORTHANDS.get(section)
        default = {short_key: default} if short_key else None
    if section == "method" and isinstance(given, str):
        given = {"name": given}
    return given, default


def _names_another_method(given: dict[Any, Any], inherited: dict[Any, Any]) -> bool:
    """Return whether the analysis names a method that the inherited settings are not meant for."""
    for key, name in given.items():
        if _folded(key, "method") == "name":
            return str(name).lower() != str(inherited.get("name", DEFAULT_METHOD)).lower()
    return False


def _displaced_keys(given: dict[Any, Any], section: str, is_source: bool) -> set[str]:
    """Return the keys that are not inherited, because the analysis gives an alternative."""
    displaced: set[str] = set()
    if section not in _NAMED:
        given_keys = {_folded(key, section) for key in given}
        for alternatives in _ALTERNATIVES:
            if chosen := [keys for keys in alternatives if keys & given_keys]:
                displaced |= set().union(*alternatives) - set().union(*chosen)
    # A source written as FILE:OBJECT names its object, which an inherited one would override.
    if is_source and any(
        ":" in str(value) for key, value in given.items() if _folded(key, section) == "source"
    ):
        displaced.add("object")
    return displaced
