"""The one place where ingredients are checked and become a measurement."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gpunfold.basics import limits
from gpunfold.basics.arrays import Array, Mask, finite_array, ratio
from gpunfold.basics.checks import check_choice, check_number
from gpunfold.basics.finding_codes import NOTE, WARNING
from gpunfold.basics.findings import Finding, finding
from gpunfold.errors import InputError, located
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.contents import Histogram
from gpunfold.histograms.lookup import BinLookup
from gpunfold.histograms.objects import as_histogram, has_lost_variances, lost_variances_note
from gpunfold.model.assembly.background import FREE, Background
from gpunfold.model.assembly.consistency import check_simulation
from gpunfold.model.assembly.finer_bins import finer_counts
from gpunfold.model.assembly.plausibility import per_cent_notes
from gpunfold.model.assembly.simulation import Division, Simulation, cell_variances, divide
from gpunfold.model.backgrounds import FIXED_FAKES, BackgroundTemplate
from gpunfold.model.channel import SINGLE, Channel
from gpunfold.model.fine_counts import FineCounts
from gpunfold.model.interpolation import INTERPOLATIONS
from gpunfold.model.measurement import Measurement
from gpunfold.model.response import IMPOSSIBLE_EFFICIENCY, Response
from gpunfold.model.source_names import check_group_names, check_source_names

# An efficiency may exceed 1 by this much through rounding, without a warning.
_ROUNDING = 1e-6
# Negative cells are worth a look if they are over this share of a truth bin's response.
_NOTABLY_NEGATIVE = 0.05


@dataclass(frozen=True, eq=False, kw_only=True)
class Recipe:
    """The ingredients of one channel: a simulation, backgrounds, and options for their use.

    The simulation is on the analysis's bins, which are followed by all flow bins.
    """

    simulation: Simulation
    # The same simulation before its truth bins were merged.
    fine: Simulation | None = None
    backgrounds: Mapping[str, Any] = field(default_factory=dict)
    # The reco bins that the data have. By default, those in range.
    reco_used: Mask | None = None
    # Events that were generated out of range are fakes, and not a truth bin that feeds in.
    flow_is_fakes: bool = False
    # The fakes are a background of fixed size, and do not grow with the signal.
    fixed_fakes: bool = False
    # The simulation's statistical uncertainty is propagated.
    statistics: bool = True
    # The migration is a response times the simulation's truth, so its contents are no counts.
    # That truth may be mere weights; `given_truth` is the one that the user gave.
    probabilities: bool = False
    given_truth: Histogram | None = None
    # The response has units, so its sums are no efficiencies.
    units: bool = False
    # The prior shape, if not the simulated truth.
    reference: Histogram | None = None
    # The simulated reco came apart from the migration, so a variation may have left it behind.
    separate_reco: bool = False
    notes: tuple[Finding, ...] = ()

    @property
    def used(self) -> Mask:
        """The mask of the reco bins that the data have."""
        return ~self.simulation.reco_bins.outside if self.reco_used is None else self.reco_used

    @property
    def variances(self) -> Array | None:
        """The variances of the migration's cells, or None if it is taken as exact."""
        stored = cell_variances(self.simulation.migration, self.probabilities)
        return stored if self.statistics else None


def assemble(recipe: Recipe) -> Measurement:
    """Check a recipe, and return the measurement of one channel that it describes."""
    simulation, used, variances = recipe.simulation, recipe.used, recipe.variances
    notes = check_simulation(simulation, recipe.probabilities, recipe.units)
    division = divide(simulation, used, recipe.flow_is_fakes, variances, recipe.units)
    notes += division.notes
    if variances is None and recipe.statistics and not recipe.probabilities:
        notes.append(
            finding(
                "simulation_errors_assumed",
                "The migration stores no variances and does not hold whole numbers. It is "
                "assumed to be analytic, without statistical uncertainty.",
            )
        )
    response = division.response
    backgrounds = dict(recipe.backgrounds)
    fixed = recipe.fixed_fakes and bool(response.fake_rate.any())
    if fixed:
        if FIXED_FAKES in backgrounds:
            raise InputError(f"With fixed fakes, no background may be named {FIXED_FAKES!r}.")
        response, backgrounds[FIXED_FAKES] = _fakes_as_background(division)
    reference: Array | None = division.generated
    if recipe.probabilities:
        reference = None if recipe.given_truth is None else recipe.given_truth.values[division.kept]
    measurement = checked_measurement(
        response,
        simulation.truth_bins[division.kept],
        simulation.reco_bins[used],
        reference,
        backgrounds,
        recipe.units,
    )
    simulated_reco = None if simulation.reco is None else simulation.reco.values[used]
    measurement = replace(
        measurement.with_channel(
            generated=None if recipe.probabilities else division.generated,
            fine_counts=_fine_counts(recipe, division),
            simulated_reco=simulated_reco,
        ),
        fixed_fakes=fixed,
        reference_variances=division.generated_variances,
        unrecorded_flow=division.unrecorded,
        notes=tuple(dict.fromkeys((*measurement.notes, *notes, *recipe.notes))),
    )
    if recipe.reference is None:
        return measurement
    chosen = recipe.reference.select(division.kept)
    return replace(
        measurement,
        reference=measurement.with_flow_content(chosen.values),
        reference_variances=None if variances is None else chosen.variances,
    )


def _fine_counts(recipe: Recipe, division: Division) -> FineCounts | None:
    """Return the counts on the simulation's own truth bins, unless they lack needed variances."""
    if recipe.fine is None:
        return None
    matrix = recipe.fine.migration.select_rows(recipe.used)
    variances = None if recipe.variances is None else matrix.variances
    if variances is None and recipe.variances is not None:
        return None
    fine = Simulation(matrix, recipe.fine.generated)
    return finer_counts(fine, variances, BinLookup(recipe.simulation.truth_bins), division)


def _fakes_as_background(division: Division) -> tuple[Response, Background]:
    """Return the response without its fakes, and the fakes at their simulated size."""
    response, signal = division.response, division.signal
    events = response.fake_rate * signal
    if (noise := response.noise) is None:
        return Response.exact(response.matrix), Background(events)
    no_fakes = np.zeros(len(response.matrix))
    without_fakes = Response(response.matrix, no_fakes, replace(noise, fakes=no_fakes))
    return without_fakes, Background(events, variances=noise.fakes * signal**2)


def checked_measurement(
    response: Response,
    truth: Binning,
    reco: Binning | None,
    reference: Any,
    backgrounds: Mapping[str, Any],
    units: bool = False,
) -> Measurement:
    """Check a response, its reference and backgrounds, and return them as one channel.

    `reference` and the backgrounds may be arrays or histogram objects.
    """
    n_reco, n_truth = response.matrix.shape
    limits.check_bins(n_truth, limits.MAX_TRUTH_BINS, "truth")
    limits.check_bins(n_reco, limits.MAX_RECO_BINS, "reco")
    notes = check_response(response.matrix, truth, units)
    if reference is not None:
        reference = on_bins(reference, truth, n_truth, "reference").values
        check_reference(reference, truth)
    return _single_channel(response, truth, reco, backgrounds, reference, notes)


def control_region(reco: Binning | None, count: int, backgrounds: Mapping[str, Any]) -> Measurement:
    """Return a channel of `count` reco bins with backgrounds but no signal.

    Its one truth bin is a placeholder, until it joins other channels.
    """
    if not backgrounds:
        raise InputError("A control region needs a background.")
    nothing = Response.exact(np.zeros((count, 1)))
    return _single_channel(nothing, Binning.numbered(1), reco, backgrounds, None, ())


def _single_channel(
    response: Response,
    truth: Binning,
    reco: Binning | None,
    backgrounds: Mapping[str, Any],
    reference: Array | None,
    notes: tuple[Finding, ...],
) -> Measurement:
    """Check the backgrounds, and put the measurement of one channel together."""
    check_source_names(backgrounds)
    given = {
        name: entry if isinstance(entry, Background) else Background(entry)
        for name, entry in backgrounds.items()
    }
    count = len(response.matrix)
    checked = {name: _checked_background(name, entry, reco, count) for name, entry in given.items()}
    groups = {name: entry.group for name, entry in given.items() if entry.group is not None}
    check_group_names(groups, given)
    notes += per_cent_notes(checked)
    notes += tuple(
        lost_variances_note(f"the background {name!r}", "It is taken as exact.")
        for name, entry in given.items()
        if entry.variances is None and has_lost_variances(entry.values)
    )
    return Measurement(
        truth=truth,
        channels={SINGLE: Channel(reco, response)},
        backgrounds=checked,
        reference=reference,
        groups=groups,
        notes=notes,
    )


def check_reference(reference: Array, truth: Binning) -> None:
    if not (reference[~truth.outside] > 0).any():
        raise InputError("The reference has no positive bin.")


def check_response(response: Array, truth: Binning, units: bool) -> tuple[Finding, ...]:
    """Refuse a matrix that cannot be a response, and return warnings about a doubtful one."""
    if not response.any():
        raise InputError("The response is zero everywhere.")
    efficiency = np.where(truth.outside | units, 0, response.sum(axis=0))
    notes = []
    if efficiency.max() > IMPOSSIBLE_EFFICIENCY:
        raise InputError(
            f"The response's column sums are efficiencies, but reach {efficiency.max():.3g}. "
            "Give probabilities with reco in rows: divide event counts by the generated truth. "
            "If it has units, as an effective area does, name them with `units`."
        )
    if efficiency.max() > 1 + _ROUNDING:
        bins = truth.name_bins(efficiency > 1 + _ROUNDING)
        notes.append(
            finding(
                "efficiency_above_one",
                f"Efficiencies exceed 1, up to {efficiency.max():.4g}, in {bins}.",
                bins=truth.rows(efficiency > 1 + _ROUNDING),
            )
        )
    if (negative := int((response < 0).sum())) > 0:
        negative_share = ratio(np.maximum(-response, 0).sum(axis=0), np.abs(response).sum(axis=0))
        notes.append(
            finding(
                "negative_response",
                f"{negative} cell(s) of the response are negative, as negative weights can make "
                "them. They are used as they are.",
                severity=WARNING if negative_share.max() > _NOTABLY_NEGATIVE else NOTE,
            )
        )
    return tuple(notes)


def _checked_background(
    name: str, given: Background, reco: Binning | None, count: int
) -> BackgroundTemplate:
    histogram = on_bins(given.values, reco, count, f"background {name!r}")
    variances = histogram.variances
    if given.variances is not None:
        variances = finite_array(given.variances, f"The variance of {name!r}").ravel()
    if variances is None:
        variances = np.zeros_like(histogram.values)
    if variances.shape != histogram.values.shape or (variances < 0).any():
        raise InputError(f"Background {name!r} needs one non-negative variance for each bin.")
    free = isinstance(given.uncertainty, str) and given.uncertainty == FREE
    if not free:
        label = f"The uncertainty of background {name!r}"
        if isinstance(given.uncertainty, int | float) and given.uncertainty < 0:
            raise InputError(f"{label} must not be negative.")
        check_number(f"{label}, unless it is {FREE!r},", given.uncertainty, inclusive=True)
    if given.interpolation is not None:
        check_choice("interpolation", given.interpolation, INTERPOLATIONS)
    return BackgroundTemplate(
        histogram.values,
        variances,
        0.0 if free else float(given.uncertainty),
        free=free,
        marginalise=given.marginalise,
        interpolation=given.interpolation,
    )


def on_bins(source: Any, bins: Binning | None, count: int, name: str) -> Histogram:
    """Return an array or a histogram object on `count` bins, whose edges may be unknown.

    Where both have edges, its bins are merged onto `bins`. Errors call it by its `name`.
    """
    histogram = as_histogram(source, name)
    if histogram.bins is not None and bins is not None:
        lookup = BinLookup(bins)
        with located(name):
            merged = histogram.merged(lookup)
        return merged.select(lookup.locate(bins.low))
    if bins is not None and not bins.outside.any():
        with located(name):
            histogram.check_shape(bins)
    histogram = histogram.in_range()
    if len(histogram.values) != count:
        raise InputError(f"{name} has {len(histogram.values)} bins, but the response has {count}.")
    return histogram


def spectrum_on_truth(measurement: Measurement, source: Any, name: str) -> Array:
    """Return a user's spectrum on all truth bins, flow bins included.

    Flow bins that it leaves empty keep the reference's ratio to their nearest bin.
    """
    bins = measurement.truth
    histogram = as_histogram(source, name)
    values = np.zeros(len(bins))
    if histogram.bins is not None:
        values = on_bins(histogram, bins, len(bins), name).values
    elif len(histogram.values) == len(bins.inside):
        values[~bins.outside] = on_bins(histogram, bins.inside, len(bins.inside), name).values
    else:
        return on_bins(histogram, bins, len(bins), name).values
    feeding = bins.outside & measurement.response_matrix.any(axis=0)
    if measurement.reference is None and feeding.any() and not values[feeding].any():
        raise InputError(
            f"{name} has no contents for the flow bins {bins.name_bins(feeding)}, which feed the "
            f"reco bins. Give an array of all {len(bins)} bins, or give the problem a reference."
        )
    return measurement.with_flow_content(values)
