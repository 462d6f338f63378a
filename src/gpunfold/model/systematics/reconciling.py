"""Making a varied simulation comparable with the nominal one."""

from dataclasses import replace

from gpunfold.basics.arrays import ratio
from gpunfold.basics.findings import finding
from gpunfold.errors import InputError
from gpunfold.histograms.contents import Histogram
from gpunfold.model.assembly.recipe import Recipe
from gpunfold.model.assembly.simulation import Simulation, excess_variances
from gpunfold.model.systematics.changes import OTHER_BINS, alike


def reconciled(varied: Recipe, nominal: Recipe, resize: bool = True) -> Recipe:
    """Return a varied simulation at the nominal size, with the nominal fakes unless it has its own.

    Fakes are the simulated reco less the migration. If only the migration moved, the fakes would
    make up for it, and hide the variation.
    """
    new, old = varied.simulation, nominal.simulation
    if len(new.reco_bins) != len(old.reco_bins) or not new.truth_bins.matches(old.truth_bins):
        raise InputError(OTHER_BINS)
    same_reco = bool(new.reco and old.reco and alike(new.reco.values, old.reco.values))
    same_migration = alike(new.migration.values, old.migration.values)
    if varied.variances is not None:  # or scaled counts would pass for an exact simulation
        new = replace(new, migration=replace(new.migration, variances=varied.variances))
    factor = 1 / _relative_size(new, old) if resize else 1.0
    resized = new.scaled(factor)
    notes = varied.notes
    if varied.separate_reco and same_reco and not same_migration:
        resized = replace(resized, reco=_with_nominal_fakes(resized, nominal))
        notes += (
            finding(
                "variation_fakes",
                "It changes the migration but not mc_reco, so the nominal fakes are kept.",
            ),
        )
    elif same_migration and new.reco is not None and not same_reco:
        notes += (
            finding(
                "variation_fakes",
                "It changes mc_reco but not the migration, so the difference turns into fakes.",
            ),
        )
    fine = varied.fine and varied.fine.scaled(factor)
    return replace(varied, simulation=resized, fine=fine, notes=notes)


def _with_nominal_fakes(varied: Simulation, nominal: Recipe) -> Histogram:
    """Return the simulated reco that has the varied matched events and the nominal fakes."""
    matched = varied.migration.row_sums()
    nominal_variances = nominal.variances
    variances = None
    if matched.variances is not None and nominal_variances is not None:
        variances = matched.variances + excess_variances(nominal.simulation, nominal_variances)
    return Histogram(matched.values + nominal.simulation.excess(), variances, matched.bins)


def _relative_size(varied: Simulation, nominal: Simulation) -> float:
    """Return the ratio of two simulations' generated events that the nominal detector would find.

    Reweighting the truth then leaves the share of fakes as it is.
    """
    inside = ~nominal.truth_bins.outside
    generated = nominal.generated.values[inside]
    efficiency = ratio(nominal.migration.values[:, inside].sum(axis=0), generated)
    size = float(ratio(efficiency @ varied.generated.values[inside], efficiency @ generated))
    return size if size > 0 else 1.0
