"""The inputs of a variation, from the nominal ones and its changes."""

from collections.abc import Mapping
from typing import Any

from gpunfold.config.messages import at_keys
from gpunfold.config.sections.base import SubkeyError, known_keys
from gpunfold.config.sections.inputs import RESPONSE_KEYS, ChannelInputs, Inputs, Setup
from gpunfold.config.sections.placeholders import CHANNEL, substituted
from gpunfold.config.sections.sources import FileSource
from gpunfold.errors import suggest
from gpunfold.model.channel import SINGLE

# These belong to a background, not to its file.
_OF_BACKGROUND = ("uncertainty", "interpolation", "group")


def varied_setup(analysis: dict[str, Any], changes: dict[str, Any], context: Any) -> Setup:
    """Only the channels that change. `analysis` is the raw section."""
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
    own = changes.pop("channels", None) or {}
    if not isinstance(own, dict) or not all(isinstance(entry, dict) for entry in own.values()):
        raise SubkeyError("channels", "Give the inputs to replace under each channel's name.")
    own = {str(name): entry for name, entry in own.items()}
    for name in own.keys() - nominal.keys():
        raise SubkeyError(("channels", name), f"There is no such channel. {suggest(name, nominal)}")
    shared, setup = _for_each_channel(nominal, changes), dict[str, Inputs]()
    for name, raw in nominal.items():
        if layers := [layer for layer in (shared[name], own.get(name)) if layer]:
            with at_keys("channels", name):
                for layer in layers:
                    raw = varied_inputs(raw, substituted(layer, CHANNEL, name))
                setup[name] = ChannelInputs.model_validate(raw, context=context)
    if not setup:
        raise SubkeyError((), "It changes no channel. Give inputs to replace.")
    return setup


def _for_each_channel(
    nominal: Mapping[str, dict[str, Any]], changes: dict[str, Any]
) -> dict[str, dict[str, Any]]:
    """A change applies to the channels that have that input, or else to all with a signal."""
    shared: dict[str, dict[str, Any]] = {name: {} for name in nominal}
    for key, change in changes.items():
        if key == "backgrounds" and isinstance(change, dict):
            for background, entry in change.items():
                names = [n for n, raw in nominal.items() if background in (raw.get(key) or {})]
                if not names:
                    raise SubkeyError(
                        (key, background), "No channel has a background of this name."
                    )
                for name in names:
                    shared[name].setdefault(key, {})[background] = entry
            continue
        names = [name for name, raw in nominal.items() if raw.get(key) is not None]
        for name in names or [n for n, raw in nominal.items() if raw.keys() & RESPONSE_KEYS]:
            shared[name][key] = change
    return shared


def varied_inputs(nominal: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """The raw `inputs` section with a variation applied."""
    nominal = known_keys(nominal, ChannelInputs.model_fields)
    changes = known_keys(changes, Inputs.model_fields)
    varied = dict(nominal)
    if changes.keys() & RESPONSE_KEYS:
        varied = {name: value for name, value in varied.items() if name not in RESPONSE_KEYS}
    for name, change in changes.items():
        if name == "backgrounds" and isinstance(change, dict):
            known = nominal.get(name) or {}
            for stranger in change.keys() - known.keys():
                raise SubkeyError((name, stranger), "There is no nominal background of this name.")
            varied[name] = known | {n: _changed_background(known[n], c) for n, c in change.items()}
        else:
            varied[name] = _changed(nominal.get(name), change)
    return varied


def _as_mapping(source: Any) -> dict[str, Any]:
    options = source if isinstance(source, dict) else {"source": source}
    return {str(name).lower(): value for name, value in options.items()}


def _changed(nominal: Any, change: Any) -> Any:
    if not isinstance(change, dict) or nominal is None or "source" in _as_mapping(change):
        return change
    old, new = _as_mapping(nominal), _as_mapping(change)
    # An axis that dropped out of the selection would be summed over.
    if all(isinstance(own.get("select"), dict) for own in (old, new)):
        new["select"] = {k: v for k, v in (old["select"] | new["select"]).items() if v is not None}
    return old | new


def _changed_background(nominal: Any, change: Any) -> dict[str, Any]:
    kept = {name: value for name, value in _as_mapping(nominal).items() if name in _OF_BACKGROUND}
    return kept | _as_mapping(_changed(nominal, change))


def dropped_options(nominal: Inputs, varied: Inputs) -> list[str]:
    """A new source starts afresh, which is easy to overlook."""

    def sources(inputs: Inputs) -> dict[str, FileSource]:
        own = {name: value for name, value in inputs if isinstance(value, FileSource)}
        return own | {f"backgrounds.{name}": b for name, b in inputs.backgrounds.items()}

    before, remarks = sources(nominal), []
    for name, source in sources(varied).items():
        options = before[name].chosen_options() - source.plain().keys() if name in before else set()
        if dropped := sorted(
            options - {"object", "row", "column", "index", "index_axis", "group", "select"}
        ):
            remarks.append(
                f"Its {name} lacks the nominal {', '.join(dropped)}. A new source inherits no "
                "options: repeat them if they apply."
            )
    return remarks
