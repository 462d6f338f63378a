"""Writing down the defaults, so that a stored config outlives a change of them."""

from dataclasses import fields
from typing import Any

from gpunfold.config.load import Project
from gpunfold.config.sections.analysis import Config
from gpunfold.config.sections.base import Section, known_keys, sections_below
from gpunfold.methods.registry import METHODS, full_settings

# Their values are changes of other sections, where a default would override what is inherited.
_PARTIAL = ("up", "down", "universe", "sweep")


def current_defaults() -> dict[str, dict[str, Any]]:
    """By the name of a section's class, or of a method. `parse_config` can take them back."""
    sections = {
        name: {
            key: field.default
            for key, field in section.model_fields.items()
            if not (field.is_required() or isinstance(field.default, Section))
            and field.default not in (None, {}, [])
        }
        for name, section in sections_below(Config).items()
    }
    methods: dict[str, Any] = METHODS
    settings = {name: {f.name: f.default for f in fields(m)} for name, m in methods.items()}
    return {name: entries for name, entries in (sections | settings).items() if entries}


def completed_config(project: Project) -> dict[str, Any]:
    """The config as it was given, with every default of each analysis written out."""
    analyses = {}
    for name, raw in project.raw["analyses"].items():
        analysis = project.studies[name].analysis
        analyses[name] = complete = _completed(raw, analysis)
        complete["ml_fit"] = full_settings(analysis.ml_fit)
        complete["compare"] = [full_settings(method) for method in analysis.compare]
        # One method's settings would be unknown keys to the next.
        if "method.name" not in map(str.lower, analysis.sweep):
            complete["method"] = full_settings(analysis.method)
    return project.raw | {"analyses": analyses}


def _completed(raw: Any, parsed: Any) -> Any:
    if isinstance(parsed, Section):
        complete = known_keys(parsed.from_shorthand(raw or {}), type(parsed).model_fields)
        for key, value in parsed:
            # `object` has no default: it may come from `source`.
            if key in (*_PARTIAL, "object") or value in (None, {}, []):
                continue
            given = complete.get(key)
            if given is not None or isinstance(value, Section):
                value = _completed(given, value)
            complete[key] = value
        return complete
    if isinstance(parsed, list) and parsed and isinstance(parsed[0], Section):
        if isinstance(raw, list):
            return [_completed(*pair) for pair in zip(raw, parsed, strict=True)]
        return _completed(raw, parsed[0])
    if isinstance(parsed, dict) and all(isinstance(v, Section) for v in parsed.values()):
        return {name: _completed(own, parsed[str(name)]) for name, own in raw.items()}
    return raw
