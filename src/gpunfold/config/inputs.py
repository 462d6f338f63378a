"""The `inputs` section, and the systematics that vary it."""

from typing import Any, Literal, Self

from pydantic import model_validator

from gpunfold.config.base import NonNegative, Section, SubkeyError, key, known_keys
from gpunfold.config.sources import (
    BackgroundSource,
    CovarianceSource,
    EventSource,
    FileSource,
    HistogramSource,
    MatrixSource,
    RecoSource,
)

RESPONSE_KEYS = ("migration", "response", "roounfold", "mc_events")
Treatment = Literal["refit", "marginalise"]


class Inputs(Section):
    """The files of a measurement. Give one of migration, response, roounfold and mc_events."""

    data: RecoSource = key(..., "The measured histogram or events, with their background.")
    migration: MatrixSource | None = key(None, "Counts of matched simulated events.")
    response: MatrixSource | None = key(None, "Probabilities, efficiency included.")
    roounfold: FileSource | None = key(None, "A stored `RooUnfoldResponse`.")
    mc_events: EventSource | None = key(None, "Simulated events.")
    mc_truth: HistogramSource | None = key(None, "All generated events, lost ones included.")
    mc_reco: HistogramSource | None = key(
        None, "All reconstructed events. What exceeds the migration's projection is fakes."
    )
    reference: HistogramSource | None = key(None, "The prior shape, if not the simulated truth.")
    data_covariance: CovarianceSource | None = key(None, "Replaces the data's own errors.")
    likelihood: Literal["auto", "poisson", "scaled_poisson", "gaussian"] = key(
        "auto",
        "`poisson` ignores the data's errors; `scaled_poisson` is for weighted or subtracted "
        "counts; `gaussian` takes the errors as they are.",
    )
    backgrounds: dict[str, BackgroundSource] = key({}, "By name, normalised to the data.")
    fakes: Literal["scaled", "fixed"] = key(
        "scaled", "Fakes are `scaled` with the fitted signal, or `fixed` at their simulated number."
    )
    mc_statistics: bool = key(True, "False treats the simulation as exact.")

    @model_validator(mode="after")
    def _one_response(self) -> Self:
        given = [name for name in RESPONSE_KEYS if getattr(self, name) is not None]
        if len(given) != 1:
            found = f"not {' and '.join(given)}" if given else "but there is none"
            raise ValueError(f"Give exactly one of {', '.join(RESPONSE_KEYS)}, {found}.")
        if self.response and self.mc_reco and not self.mc_truth:
            raise SubkeyError("mc_reco", "With a response, fakes can only be found given mc_truth.")
        return self


class SystematicSettings(Section):
    """One systematic uncertainty: `normalisation`, or `up` and/or `down`."""

    normalisation: NonNegative | None = key(
        None, "A relative uncertainty of the response: 0.02 for 2 %."
    )
    up: dict[str, Any] | None = key(
        None, "Keys of `inputs` to replace. An entry without `source` changes only its options."
    )
    down: dict[str, Any] | None = key(None, "The same for the other direction.")
    treatment: Treatment | None = key(None, "Overrides the analysis's `treatment`.")

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if (self.normalisation is None) == (not self.up and not self.down):
            raise ValueError("Give either normalisation, or up and/or down with inputs to replace.")
        if (self.normalisation or 0) >= 1:
            raise SubkeyError("normalisation", "This is a fraction: write 0.02 for 2 %.")
        return self


def varied_inputs(nominal: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """The raw `inputs` section with a variation applied."""
    nominal, changes = (known_keys(raw, Inputs.model_fields) for raw in (nominal, changes))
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
    return _as_mapping(nominal) | _as_mapping(change)


def _changed_background(nominal: Any, change: Any) -> dict[str, Any]:
    """Its uncertainty belongs to the background, not to the file."""
    uncertainty = _as_mapping(nominal).get("uncertainty", 0)
    return {"uncertainty": uncertainty} | _as_mapping(_changed(nominal, change))


def dropped_options(nominal: Inputs, varied: Inputs) -> list[str]:
    """A new source starts afresh, which is easy to overlook."""

    def sources(inputs: Inputs) -> dict[str, FileSource]:
        own = {name: value for name, value in inputs if isinstance(value, FileSource)}
        return own | {f"backgrounds.{name}": b for name, b in inputs.backgrounds.items()}

    before, remarks = sources(nominal), []
    for name, source in sources(varied).items():
        options = before[name].plain().keys() - source.plain().keys() if name in before else set()
        if dropped := sorted(options - {"object", "row", "column"}):
            remarks.append(
                f"Its {name} lacks the nominal {', '.join(dropped)}. A new source inherits no "
                "options: repeat them if they apply."
            )
    return remarks
