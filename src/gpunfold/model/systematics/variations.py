"""Every rule for varying a measurement."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from gpunfold.basics.arrays import Array, ratio
from gpunfold.errors import InputError, located
from gpunfold.histograms.contents import Histogram
from gpunfold.histograms.lookup import same_boxes, sum_into
from gpunfold.model.assembly.recipe import Recipe
from gpunfold.model.assembly.simulation import Simulation, excess_variances
from gpunfold.model.backgrounds import FIXED_FAKES
from gpunfold.model.measurement import Measurement
from gpunfold.model.observation import Observation
from gpunfold.model.source_names import check_group_names, check_source_names
from gpunfold.model.sources import OFFSET, Normalisation, Side, Source, Variation
from gpunfold.model.systematics.normalisations import check_scalings
from gpunfold.model.systematics.smoothing import NOISE_NOTE, is_mostly_noise, smoothed_variation

_OTHER_BINS = "It must have the same bins as the nominal inputs."


def alike(first: Array | None, second: Array | None) -> bool:
    """Equal but for rounding."""
    if first is None or second is None:
        return first is second
    return first.shape == second.shape and bool(np.allclose(first, second, rtol=1e-9, atol=0))


def reconciled(varied: Recipe, nominal: Recipe, resize: bool = True) -> Recipe:
    """A varied simulation at the nominal one's size, and with its fakes unless it has its own.

    Fakes are the simulated reco less the migration. If only the migration moved, the fakes would
    make up for it, and hide the variation.
    """
    new, old = varied.simulation, nominal.simulation
    if len(new.reco_bins) != len(old.reco_bins) or not new.truth_bins.matches(old.truth_bins):
        raise InputError(_OTHER_BINS)
    same_reco = bool(new.reco and old.reco and alike(new.reco.values, old.reco.values))
    same_migration = alike(new.migration.values, old.migration.values)
    if varied.variances is not None:  # or scaled counts would pass for an exact simulation
        new = replace(new, migration=replace(new.migration, variances=varied.variances))
    factor, notes = 1 / _relative_size(new, old) if resize else 1.0, varied.notes
    scaled = new.scaled(factor)
    reco = scaled.reco
    if varied.separate_reco and same_reco and not same_migration:
        matched, spread = scaled.migration.row_sums(), nominal.variances
        variances = None
        if matched.variances is not None and spread is not None:
            variances = matched.variances + excess_variances(old, spread)
        reco = Histogram(matched.values + old.excess(), variances, matched.bins)
        notes += ("It changes the migration but not mc_reco, so the nominal fakes are kept.",)
    elif same_migration and new.reco is not None and not same_reco:
        notes += ("It changes mc_reco but not the migration, so the difference turns into fakes.",)
    fine = varied.fine and varied.fine.scaled(factor)
    return replace(varied, simulation=replace(scaled, reco=reco), fine=fine, notes=notes)


def _relative_size(varied: Simulation, nominal: Simulation) -> float:
    """By the generated events that the nominal detector would find.

    Reweighting the truth then leaves the share of fakes as it is.
    """
    inside = ~nominal.truth_bins.outside
    generated = nominal.generated.values[inside]
    efficiency = ratio(nominal.migration.values[:, inside].sum(axis=0), generated)
    size = float(ratio(efficiency @ varied.generated.values[inside], efficiency @ generated))
    return size if size > 0 else 1.0


def compared(
    other: Measurement,
    nominal: Measurement,
    observations: tuple[Observation, Observation] | None = None,
) -> Side:
    """`observations` are the varied and the nominal data, where the variation can change them."""
    if other.rows != nominal.rows or not (
        other.n_reco == nominal.n_reco and other.reported.matches(nominal.reported)
    ):
        raise InputError(_OTHER_BINS)
    remarks = [note for note in other.notes if note not in nominal.notes]
    if lacking := _lacking(other, nominal):
        remarks.append(f"It lacks the nominal {lacking}, and that counts as part of the variation.")
    varied = Side(replace(other, systematics={}, notes=()))
    if observations is not None:
        new, old = observations
        remarks += [note for note in new.notes if note not in old.notes]
        if not alike(new.values, old.values):
            varied = replace(varied, data_shift=(new.values - old.values)[0])
        if not alike(new.covariance, old.covariance):
            varied = replace(varied, covariance=new.covariance, changes_covariance=True)
    if not (
        _changes_expectation(varied, nominal)
        or varied.changes_covariance
        or outside_part(varied, nominal)
    ):
        remarks.append("It has the nominal response, backgrounds, reference and data.")
    return replace(varied, remarks=tuple(remarks))


def without_noise(varied: Side, nominal: Measurement, smooth: bool) -> Side:
    """A side of a variation, smoothed; or else with a remark if it should be."""
    other = varied.measurement
    folding = aligned_folding(other, nominal)
    if smooth:
        return replace(varied, measurement=smoothed_variation(other, nominal, folding))
    noisy = is_mostly_noise(other, nominal, folding)
    return replace(varied, remarks=(*varied.remarks, NOISE_NOTE)) if noisy else varied


def _lacking(other: Measurement, nominal: Measurement) -> str:
    def parts(measurement: Measurement) -> dict[str, bool]:
        return {
            "fakes": measurement.fixed_fakes or bool(measurement.fake_rate.any()),
            "backgrounds": bool(measurement.backgrounds.keys() - {FIXED_FAKES}),
            "reference": measurement.reference is not None,
        }

    own = parts(other)
    return " and ".join(name for name, there in parts(nominal).items() if there and not own[name])


def _changes_expectation(varied: Side, nominal: Measurement) -> bool:
    other = varied.measurement
    return not (
        varied.data_shift is None
        and alike(aligned_folding(other, nominal), aligned_folding(nominal, nominal))
        and alike(other.background, nominal.background)
    )


def outside_part(varied: Side, nominal: Measurement) -> Side | None:
    """Another shape of the reference, if it has one: no nuisance parameter can express that."""
    other, inside = varied.measurement, ~nominal.truth.outside
    if other.reference is None:
        return None
    shape, spread = np.zeros((2, len(inside)))
    shape[inside] = other.reference[~other.truth.outside]
    if nominal.reference is not None and alike(shape[inside], nominal.reference[inside]):
        return None
    if nominal.reference_variances is not None:
        spread = nominal.reference_variances.copy()
    own = other.reference_variances
    spread[inside] = 0 if own is None else own[~other.truth.outside]
    reference = nominal.with_flow_content(shape)
    return Side(replace(nominal, reference=reference, reference_variances=spread))


def varies_only_the_reference(variation: Variation) -> bool:
    return any(
        outside_part(side, variation.nominal) and not _changes_expectation(side, variation.nominal)
        for side in variation.sides.values()
    )


def with_systematics(
    nominal: Measurement, sources: Mapping[str, Source], groups: Mapping[str, str] | None = None
) -> Measurement:
    names, groups = [*nominal.backgrounds, *sources], {**nominal.groups, **(groups or {})}
    check_source_names(names)
    check_group_names(groups, names)
    for name, source in sources.items():
        if isinstance(source, Normalisation):
            with located(f"Systematic {name!r}"):
                check_scalings(source, nominal)
    return replace(nominal, systematics=dict(sources), groups=groups)


def for_refit(varied: Side, nominal: Measurement) -> Measurement:
    """With the nominal measurement's nuisance parameters, so that only the variation differs."""
    backgrounds = dict(varied.measurement.backgrounds)
    for name in backgrounds.keys() & nominal.backgrounds.keys():
        own, known = backgrounds[name], nominal.backgrounds[name]
        # A control region or a free rate belongs to the analysis, whatever a variation repeats.
        keeps = known.free or known.controlled or own.free
        backgrounds[name] = replace(
            known,
            values=own.values,
            variances=own.variances,
            uncertainty=(known if keeps else own).uncertainty,
        )
    other = varied.measurement.with_backgrounds(backgrounds)
    return replace(other, systematics=nominal.marginalised)


def changes_of(
    varied: Side, nominal: Measurement, onto: Measurement | None = None
) -> dict[str | None, Array]:
    """Of each background, and for None of the folding on the truth bins of `onto`.

    Data that move up are, to the likelihood, an offset that moves down.
    """
    onto, other = onto or nominal, varied.measurement
    changes: dict[str | None, Array] = {
        None: aligned_folding(other, onto) - aligned_folding(nominal, onto)
    }
    for sign, measurement in ((1, other), (-1, nominal)):
        for name, entry in measurement.backgrounds.items():
            changes[name] = changes.get(name, 0) + sign * entry.values
    if varied.data_shift is not None:
        changes[OFFSET] = -varied.data_shift
    return changes


def side_changes(variation: Variation, onto: Measurement) -> dict[str | None, tuple[Array, Array]]:
    """`changes_of` up and of down. One side alone is mirrored."""
    sides = {d: changes_of(side, variation.nominal, onto) for d, side in variation.sides.items()}
    first = next(iter(sides.values()))
    up, down = (sides.get(d) or {n: -c for n, c in first.items()} for d in ("up", "down"))
    nothing = np.zeros(onto.n_reco)
    return {name: (up.get(name, nothing), down.get(name, nothing)) for name in up | down}


def aligned_folding(varied: Measurement, onto: Measurement) -> Array:
    """A variation's columns on the truth bins of another measurement.

    Its flow bins may differ in size, or be absent there. What they feed in is kept, relative to
    the nearest bin in range.
    """
    if len(varied.truth) == len(onto.truth) and not onto.truth.outside.any():
        return varied.folding
    cells, columns = same_boxes(varied.truth, onto.truth), varied.folding.copy()
    known = varied.reference is not None and onto.reference is not None
    reference = varied.reference if varied.reference is not None and known else np.ones(len(cells))
    nearest = varied.truth.nearest(~varied.truth.outside & (reference > 0))
    for flow in np.flatnonzero(varied.truth.outside):
        anchor = cells[nearest[flow]]
        if onto.reference is not None and known and reference[flow] > 0:
            columns[:, flow] *= reference[flow] / reference[nearest[flow]]
            if cells[flow] >= 0 and onto.reference[cells[flow]] > 0:
                columns[:, flow] *= onto.reference[anchor] / onto.reference[cells[flow]]
            else:
                cells[flow] = anchor
    return sum_into(columns[:, cells >= 0], cells[cells >= 0], len(onto.truth), axis=1)
