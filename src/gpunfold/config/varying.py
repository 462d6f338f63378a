"""Building the inputs of a variation from the nominal inputs and the variation's changes."""

from collections.abc import Mapping
from typing import Any

from gpunfold.basics.findings import Finding, finding
from gpunfold.config.messages import at_keys
from gpunfold.config.sections.base import SubkeyError, known_keys
from gpunfold.config.sections.inputs import RESPONSE_KEYS, ChannelInputs, Inputs, Setup
from gpunfold.config.sections.placeholders import CHANNEL, substituted
from gpunfold.config.sections.sources import FileSource
from gpunfold.errors import suggest
from gpunfold.model.channel import SINGLE

# These keys belong to a background, not to its file, so a variation with a new file keeps them.
_OF_BACKGROUND = ("uncertainty", "interpolation", "group")
# A new source is expected to differ in these options, so leaving them out draws no remark.
_FREELY_DROPPED = {"object", "row", "column", "index", "index_axis", "group", "select"}


def varied_setup(analysis: dict[str, Any], changes: dict[str, Any], context: Any) -> Setup:
    """Return the validated inputs of the channels that a variation changes.

    `analysis` is the raw section, and `changes` is a raw `up`, `down` or `universe`.
    """
    changes = known_keys(changes, [*Inputs.model_fields, "channels"])
    if not analysis.get("channels"):
        if "channels" in changes:
            raise SubkeyError("channels", "This analysis has `inputs`, not channels.")
        varied = varied_inputs(analysis["inputs"], changes)
        return {SINGLE: Inputs.model_validate(varied, context=context)}
    nominal = {
        str(name): known_keys(substituted(raw, CHANNEL, str(name)), ChannelInputs.model_fields)
        for name, raw in analysis["channels"].items()
    }
    specific = _specific_changes(nominal, changes.pop("channels", None) or {})
    shared = _shared_changes(nominal, changes)
    setup: Setup = {}
    for name, raw in nominal.items():
        if layers := [layer for layer in (shared[name], specific.get(name)) if layer]:
            with at_keys("channels", name):
                for layer in layers:
                    raw = varied_inputs(raw, substituted(layer, CHANNEL, name))
                setup[name] = ChannelInputs.model_validate(raw, context=context)
    if not setup:
        raise SubkeyError((), "It changes no channel. Give inputs to replace.")
    return setup


def _specific_changes(nominal: Mapping[str, dict[str, Any]], raw: Any) -> dict[str, dict[str, Any]]:
    """Check a variation's `channels` key, and return its changes by channel."""
    if not isinstance(raw, dict) or not all(isinstance(entry, dict) for entry in raw.values()):
        raise SubkeyError("channels", "Give the inputs to replace under each channel's name.")
    by_channel = {str(name): entry for name, entry in raw.items()}
    for name in by_channel.keys() - nominal.keys():
        raise SubkeyError(("channels", name), f"There is no such channel. {suggest(name, nominal)}")
    return by_channel


def _shared_changes(
    nominal: Mapping[str, dict[str, Any]], changes: dict[str, Any]
) -> dict[str, dict[str, Any]]:
    """Return the changes that name no channel, sorted into the channels that they apply to."""
    shared: dict[str, dict[str, Any]] = {name: {} for name in nominal}
    for key, change in changes.items():
        if key == "backgrounds" and isinstance(change, dict):
            for background, entry in change.items():
                for name in _channels_with_background(nominal, background):
                    shared[name].setdefault(key, {})[background] = entry
        else:
            for name in _channels_changed_by(nominal, key):
                shared[name][key] = change
    return shared


def _channels_with_background(nominal: Mapping[str, dict[str, Any]], background: str) -> list[str]:
    names = [name for name, raw in nominal.items() if background in (raw.get("backgrounds") or {})]
    if not names:
        raise SubkeyError(("backgrounds", background), "No channel has a background of this name.")
    return names


def _channels_changed_by(nominal: Mapping[str, dict[str, Any]], key: str) -> list[str]:
    """Return the channels that have the input `key`, or if none has, all with a signal."""
    names = [name for name, raw in nominal.items() if raw.get(key) is not None]
    return names or [name for name, raw in nominal.items() if raw.keys() & RESPONSE_KEYS]


def varied_inputs(nominal: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Return the raw `inputs` section with a variation's changes applied."""
    nominal = known_keys(nominal, ChannelInputs.model_fields)
    changes = known_keys(changes, Inputs.model_fields)
    varied = dict(nominal)
    if changes.keys() & RESPONSE_KEYS:
        varied = {name: value for name, value in varied.items() if name not in RESPONSE_KEYS}
    for name, change in changes.items():
        if name == "backgrounds" and isinstance(change, dict):
            backgrounds = nominal.get(name) or {}
            for unknown in change.keys() - backgrounds.keys():
                raise SubkeyError((name, unknown), "There is no nominal background of this name.")
            varied[name] = backgrounds | {
                background: _changed_background(backgrounds[background], entry)
                for background, entry in change.items()
            }
        else:
            varied[name] = _changed(nominal.get(name), change)
    return varied


def _as_mapping(source: Any) -> dict[str, Any]:
    """Return a raw source as a mapping with keys in lower case."""
    options = source if isinstance(source, dict) else {"source": source}
    return {str(name).lower(): value for name, value in options.items()}


def _changed(nominal: Any, change: Any) -> Any:
    """Return one varied input. A mapping without `source` amends it; all else replaces it."""
    if not isinstance(change, dict) or nominal is None or "source" in _as_mapping(change):
        return change
    old, new = _as_mapping(nominal), _as_mapping(change)
    # Selections merge, since an axis that dropped out would be summed over. Null drops one.
    if isinstance(old.get("select"), dict) and isinstance(new.get("select"), dict):
        selection = old["select"] | new["select"]
        new["select"] = {axis: choice for axis, choice in selection.items() if choice is not None}
    return old | new


def _changed_background(nominal: Any, change: Any) -> dict[str, Any]:
    kept = {name: value for name, value in _as_mapping(nominal).items() if name in _OF_BACKGROUND}
    return kept | _as_mapping(_changed(nominal, change))


def dropped_options(nominal: Inputs, varied: Inputs) -> list[Finding]:
    """Return a remark for each varied source that lacks options of the nominal one.

    A new source inherits no options, which is easy to overlook.
    """
    nominal_sources, remarks = _sources_by_key(nominal), []
    for name, source in _sources_by_key(varied).items():
        if name not in nominal_sources:
            continue
        missing = nominal_sources[name].chosen_options() - source.plain().keys()
        if dropped := sorted(missing - _FREELY_DROPPED):
            remarks.append(
                finding(
                    "incomplete_variation",
                    f"Its {name} lacks the nominal {', '.join(dropped)}. A new source inherits no "
                    "options: repeat them if they apply.",
                )
            )
    return remarks


def _sources_by_key(inputs: Inputs) -> dict[str, FileSource]:
    sources = {name: value for name, value in inputs if isinstance(value, FileSource)}
    return sources | {f"backgrounds.{name}": source for name, source in inputs.backgrounds.items()}
