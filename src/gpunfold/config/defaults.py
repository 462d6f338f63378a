"""Writing down the defaults, so that a stored config outlives a change of them."""

from dataclasses import fields
from typing import Any

from gpunfold.config.load import Project
from gpunfold.config.sections.analysis import Config
from gpunfold.config.sections.base import Section, known_keys, sections_below
from gpunfold.methods.registry import METHODS, full_settings

# These keys hold changes to other sections, where a default would override what is inherited.
_PARTIAL = ("up", "down", "universe", "sweep")


def current_defaults() -> dict[str, dict[str, Any]]:
    """Return this release's defaults, by the name of a section's class or of a method.

    `parse_config` takes them back as its argument `defaults`.
    """
    defaults = {
        name: {
            key: field.default
            for key, field in section.model_fields.items()
            if not (field.is_required() or isinstance(field.default, Section))
            and field.default not in (None, {}, [])
        }
        for name, section in sections_below(Config).items()
    }
    methods: dict[str, Any] = METHODS
    for name, method in methods.items():
        defaults[name] = {setting.name: setting.default for setting in fields(method)}
    return {name: entries for name, entries in defaults.items() if entries}


def completed_config(project: Project) -> dict[str, Any]:
    """Return the config as it was given, with every default of each analysis written out."""
    analyses = {}
    for name, raw in project.raw["analyses"].items():
        analysis = project.studies[name].analysis
        analyses[name] = complete = _completed(raw, analysis)
        complete["ml_fit"] = full_settings(analysis.ml_fit)
        complete["compare"] = [full_settings(method) for method in analysis.compare]
        # In a sweep over methods, one method's settings would be unknown keys to the next.
        if "method.name" not in map(str.lower, analysis.sweep):
            complete["method"] = full_settings(analysis.method)
    return project.raw | {"analyses": analyses}


def _completed(raw: Any, parsed: Any) -> Any:
    """Return a raw value with the defaults that `parsed`, its validated form, has filled in."""
    if isinstance(parsed, Section):
        return _completed_section(raw, parsed)
    if isinstance(parsed, list) and parsed and isinstance(parsed[0], Section):
        if isinstance(raw, list):
            return [_completed(*pair) for pair in zip(raw, parsed, strict=True)]
        return _completed(raw, parsed[0])
    if isinstance(parsed, dict) and all(isinstance(entry, Section) for entry in parsed.values()):
        return {name: _completed(entry, parsed[str(name)]) for name, entry in raw.items()}
    return raw


def _completed_section(raw: Any, section: Section) -> dict[str, Any]:
    """Return a raw section as a mapping, with the keys that it leaves to their defaults."""
    complete = known_keys(section.from_shorthand(raw or {}), type(section).model_fields)
    for key, value in section:
        # `object` has no default: it may come from `source`.
        if key in (*_PARTIAL, "object") or value in (None, {}, []):
            continue
        given = complete.get(key)
        if given is not None or isinstance(value, Section):
            value = _completed(given, value)
        complete[key] = value
    return complete
