"""`defaults`: settings that every analysis has, unless it gives its own."""

from typing import Any

from gpunfold.config.sections.base import SHORTHANDS, SubkeyError
from gpunfold.config.sections.inputs import RESPONSE_KEYS, SOURCE_KEYS
from gpunfold.config.sections.methods import DEFAULT_METHOD

# The keys below these are the user's names, whose letter case counts.
_NAMED_SOURCES = ("backgrounds", "theory", "truths")
_NAMED = ("systematics", "channels", *_NAMED_SOURCES)
# Where an analysis has a key of one set, it takes none of the others.
_ALTERNATIVES = (
    [{"toy"}, {"inputs"}, {"channels"}],
    [{key} for key in RESPONSE_KEYS],
    [{"bins", "range", "log"}, {"edges"}, {"slices"}],
    [{"values"}, {"range"}],
    [{"row"}, {"column"}],
)


def with_defaults(config: dict[str, Any]) -> dict[str, Any]:
    """With them merged into each analysis."""
    defaults, analyses = config.get("defaults"), config.get("analyses")
    rest = {key: value for key, value in config.items() if key != "defaults"}
    if defaults is None or not isinstance(analyses, dict):
        return rest
    if not isinstance(defaults, dict):
        raise SubkeyError("defaults", "Expected the keys of an analysis. Check the indentation.")
    return rest | {"analyses": {n: _under(defaults, own or {}, ()) for n, own in analyses.items()}}


def _under(default: Any, own: Any, path: tuple[str, ...]) -> Any:
    """Mappings merge key by key. Anything else replaces the default, and null removes it."""
    here, parent = ("", "", *path)[-1], ("", "", *path)[-2]
    is_source = (here in SOURCE_KEYS or parent in _NAMED_SOURCES) and "toy" not in path
    if is_source and isinstance(own, str) and isinstance(default, dict):
        own = {"source": own}
    if isinstance(own, dict) and isinstance(default, str | int | float):
        short = "source" if is_source else SHORTHANDS.get(here)
        default = short and {short: default}
    if here == "method" and isinstance(own, str):
        own = {"name": own}
    if not (isinstance(default, dict) and isinstance(own, dict)):
        return own

    def folded(key: Any) -> Any:
        return key if here in _NAMED else str(key).strip().lower()

    given, inherited = {folded(key) for key in own}, {folded(k): v for k, v in default.items()}
    if here == "method" and "name" in given:
        name = next(value for key, value in own.items() if folded(key) == "name")
        if str(name).lower() != str(inherited.get("name", DEFAULT_METHOD)).lower():
            return own
    for sets in () if here in _NAMED else _ALTERNATIVES:
        if chosen := [keys for keys in sets if keys & given]:
            others = set().union(*sets) - set().union(*chosen)
            inherited = {key: value for key, value in inherited.items() if key not in others}
    if is_source and any(":" in str(v) for key, v in own.items() if folded(key) == "source"):
        inherited.pop("object", None)
    places = {folded(key): key for key in own}
    merged = {places.get(key, key): value for key, value in inherited.items()}
    for key, value in own.items():
        if value is None and folded(key) in inherited:
            del merged[key]
        else:
            merged[key] = _under(inherited.get(folded(key)), value, (*path, folded(key)))
    return merged
