"""Universes and covariances in reco space, as a few independent modes."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpunfold.basics.arrays import (
    Array,
    correlation,
    finite_array,
    floats,
    ratio,
    square_root,
    sums_by,
    symmetrised,
)
from gpunfold.basics.checks import check_choice
from gpunfold.basics.notes import by_kind
from gpunfold.errors import InputError
from gpunfold.histograms.lookup import same_boxes, sum_into
from gpunfold.model.assembly.observing import check_symmetric
from gpunfold.model.measurement import Measurement
from gpunfold.model.response import Response
from gpunfold.model.source_names import DATA
from gpunfold.model.sources import OFFSET, Ensemble, EnsembleModes, Side
from gpunfold.model.systematics.normalisations import scaled
from gpunfold.model.systematics.variations import changes_of

CENTRES = ("nominal", "mean")
# Of the largest mode's size.
_NEGLIGIBLE = 1e-5
_MOST_CELLS, _FEWEST_MODES = 10_000_000, 30
# Of a correlation matrix: what rounding to a few digits can do.
_LOWEST_EIGENVALUE = -1e-3
_REFITTED = "Its universes change the data, so they are refitted, not marginalised."
_LIKE_REPLICAS = (
    "Its universes change only the data. If they are bootstrap replicas, the data's statistics "
    "count twice: give `bootstrap: true`."
)


class ModeFinder:
    """Takes universes in turn, in memory that does not grow with their number.

    The modes have their covariance exactly for any truth that is the reference times a parabola,
    and for every truth if the universes have few directions.
    """

    def __init__(self, nominal: Measurement, count: int, about_mean: bool) -> None:
        if count < 1 + about_mean:
            raise InputError(f"An ensemble needs {'two universes' if count else 'a universe'}.")
        self._nominal, self._count, self._about_mean = nominal, count, about_mean
        folding, truth = nominal.folding, nominal.truth
        self._names = [*nominal.backgrounds, OFFSET]
        self._ends = np.cumsum([folding.size, len(self._names) * len(folding)])
        shape = np.ones(len(truth)) if nominal.reference is None else np.abs(nominal.reference)
        x = 2 * truth.unit_positions() - 1
        self._truths = shape[:, None] * np.column_stack([np.ones(len(x)), x, x**2])
        sizes = [np.abs(folding) @ shape, *(b.values for b in nominal.backgrounds.values())]
        sizes = [*map(np.abs, sizes), np.abs(nominal.fold(shape))]
        self._units = floats([np.where(s > 0, s, s.max() or 1) for s in sizes])
        features = len(folding) * (self._truths.shape[1] + len(self._names))
        self._most = min(features, max(_MOST_CELLS // folding.size, _FEWEST_MODES))
        self._rows: list[Array] = []
        self._mean = np.zeros(self._ends[-1] + count)
        self._seen, self._lost, self._kept = 0, 0.0, 0.0
        self._remarks: Counter[str] = Counter()
        self._changes_data = self._changes_model = False

    def add(self, universe: Side) -> None:
        changes, nothing = changes_of(universe, self._nominal), np.zeros(self._nominal.n_reco)
        others = [changes.pop(name, nothing) for name in self._names]
        response = changes.pop(None)
        others[-1] = others[-1] + sum(changes.values())
        own = np.arange(self._count) == self._seen
        row = np.concatenate([response.ravel(), *others, own])
        self._changes_data |= universe.changes_data
        self._changes_model |= bool(row[: self._ends[1] - len(nothing)].any())
        self._remarks.update(universe.remarks)
        self._seen += 1
        if self._about_mean:  # Welford's steps, whose squares add up to those about the mean
            row -= self._mean
            self._mean += row / self._seen
            row *= np.sqrt(1 - 1 / self._seen)
        self._rows.append(row)
        if len(self._rows) >= 2 * self._most:
            self._compress()

    def _split(self, rows: Array) -> tuple[Array, Array, Array]:
        response, others, weights = np.hsplit(rows, self._ends)
        shape = self._nominal.response_matrix.shape
        others = others.reshape(len(rows), len(self._names), shape[0])
        return response.reshape(len(rows), *shape), others, weights

    def _compress(self) -> None:
        rows = floats(self._rows)
        response, others, _ = self._split(rows)
        signal = (response @ self._truths).mT / self._units[0]
        features = np.concatenate([signal, others / self._units[1:]], axis=1)
        vectors, sizes, _ = np.linalg.svd(features.reshape(len(rows), -1), full_matrices=False)
        kept = min(max(int((sizes > _NEGLIGIBLE * sizes[0]).sum()), 1), self._most)
        self._lost, self._kept = self._lost + (sizes[kept:] ** 2).sum(), (sizes[:kept] ** 2).sum()
        # The sign of a mode is that of its mean effect.
        effects = vectors[:, :kept].T @ (signal[:, 0] + features[:, -len(self._names) :].sum(1))
        signs = np.where(effects.sum(axis=1) < 0, -1, 1)
        self._rows = list((vectors[:, :kept] * signs).T @ rows)

    def ensemble(self, universes: Sequence[Side], marginalise: bool, bootstrap: bool) -> Ensemble:
        self._compress()
        response, others, weights = self._split(floats(self._rows))
        response, others = response / np.sqrt(self._count), others / np.sqrt(self._count)
        changed = {n: others[:, i] for i, n in enumerate(self._names) if others[:, i].any()}
        if bootstrap and (self._changes_model or not self._changes_data):
            raise InputError("Bootstrap replicas must change the data, and nothing else.")
        remarks = universe_notes(self._remarks, self._count)
        remarks += [_REFITTED] * (marginalise and self._changes_data and not bootstrap)
        remarks += [_LIKE_REPLICAS] * (self._changes_data > (self._changes_model or bootstrap))
        if self._lost > 0.01 * self._kept:
            remarks.append(
                f"Its {len(weights)} modes, which toys, tests and marginalising use, lack "
                f"{self._lost / (self._lost + self._kept):.0%} of its variance."
            )
        return Ensemble(
            self._nominal,
            EnsembleModes(weights, response if response.any() else None, changed),
            universes,
            self._about_mean,
            marginalise and not self._changes_data,
            bootstrap,
            self._changes_data,
            tuple(remarks),
        )


def ensemble_of(
    nominal: Measurement,
    universes: Sequence[Side],
    about_mean: bool,
    marginalise: bool = False,
    bootstrap: bool = False,
) -> Ensemble:
    finder = ModeFinder(nominal, len(universes), about_mean)
    for universe in universes:
        finder.add(universe)
    return finder.ensemble(universes, marginalise, bootstrap)


def bootstrapped(measurement: Measurement, data: Array, replicas: Any) -> Measurement:
    """With a source that has these replicas of the data."""
    values = finite_array(replicas, "replicas")
    if values.ndim < 2 or values[0].size != len(data):
        raise InputError(
            f"replicas must have the shape (replicas, {len(data)}), not {values.shape}."
        )
    nominal = replace(measurement, systematics={})
    universes = [Side(nominal, replica.ravel() - data) for replica in values]
    source = ensemble_of(nominal, universes, about_mean=True, bootstrap=True)
    return replace(measurement, systematics={**measurement.systematics, DATA: source})


def universe_notes(counts: Counter[str], total: int) -> list[str]:
    """One of each kind, with the number of universes that have it."""
    return [
        f"In {min(sum(counts[text] for text in texts), total)} of {total} universes: {texts[0]}"
        for texts in by_kind(counts)
    ]


def response_modes(ensemble: Ensemble, onto: Measurement) -> Iterable[Array]:
    """On the truth bins of `onto`. Sub-bins share the change of a cell as they share the cell."""
    if ensemble.modes.response is None:
        return ()
    refinement, folding = onto.refinement, onto.folding
    if refinement is None:
        cells, shares = same_boxes(onto.truth, ensemble.nominal.truth), np.ones(folding.shape)
    else:
        parents, size = refinement.parents, len(refinement.coarse)
        cells = same_boxes(refinement.coarse, ensemble.nominal.truth)[parents]
        weights = np.ones(len(parents)) if onto.reference is None else np.abs(onto.reference)
        weights = ratio(weights, sums_by(parents, weights, size)[parents])
        means = sum_into(np.abs(folding) * weights, parents, size, axis=1)[:, parents]
        shares = np.where(means > 0, ratio(np.abs(folding), means), 1)
    shares = shares * (cells >= 0)
    return (mode[:, cells] * shares for mode in ensemble.modes.response)


def covariance_root(covariance: Array, block: Sequence[int] | None) -> Array:
    """[bin of the block, column]. All blocks of one matrix have the same columns."""
    if covariance.ndim != 2 or covariance.shape[0] != covariance.shape[1]:
        raise InputError(f"A covariance must be square, but has the shape {covariance.shape}.")
    check_symmetric(covariance)
    covariance = symmetrised(covariance)
    smallest = np.linalg.eigvalsh(correlation(covariance))[0]
    if (np.diag(covariance) < 0).any() or smallest < _LOWEST_EIGENVALUE:
        raise InputError(
            "The covariance has a negative variance or eigenvalue. Check its signs, and that it "
            "was stored with enough digits."
        )
    return square_root(covariance)[block_rows(block, len(covariance))]


def block_rows(block: Sequence[int] | None, size: int) -> slice:
    if block is None:
        return slice(None)
    if len(block) != 2 or not 0 <= block[0] < block[1] <= size:
        raise InputError(
            f"block is its first row, from 0, and the row after its last. {list(block)} does not "
            f"fit the matrix's {size} rows."
        )
    return slice(*block)


def covariance_source(
    nominal: Measurement, root: Array, relative: bool, marginalise: bool
) -> Ensemble:
    """`root` is [reco, column]."""
    sizes = np.linalg.norm(root, axis=1)
    if not sizes.any():
        raise InputError("The covariance is zero in all of these bins.")
    if relative and sizes.max() > 10:
        raise InputError(f"A relative covariance cannot have errors of {sizes.max():.0%}.")
    _, levels, weights = np.linalg.svd(ratio(root, sizes[:, None]), full_matrices=False)
    weights = weights[levels > _NEGLIGIBLE * levels[0]]
    weights = weights * np.where(weights @ root.sum(axis=0) < 0, -1, 1)[:, None]
    changes = weights @ root.T
    modes = (
        EnsembleModes(weights, relative=changes)
        if relative
        else EnsembleModes(weights, None, {OFFSET: changes})
    )
    return Ensemble(nominal, modes, marginalise=marginalise)


def check_flux(flux: str | None, ratios: Any, count: int) -> None:
    if flux is not None:
        check_choice("flux", flux, ("reference", "real"))
    if (flux == "real") != (ratios is not None):
        raise InputError("`flux: real` and `flux_ratios` go together. Give both.")
    if ratios is not None:
        sizes = finite_array(ratios, "flux_ratios", ndim=1)
        if len(sizes) != count:
            raise InputError(f"There are {count} universes, but {len(sizes)} flux_ratios.")
        if not ((sizes > 0.1) & (sizes < 10)).all():
            raise InputError("flux_ratios are over the nominal integrated flux, and so near 1.")


def in_real_flux(universe: Measurement, flux_ratio: float) -> Measurement:
    """Dividing the result by Φ(universe) / Φ(nominal) is multiplying the response by it."""
    return scaled(universe, {None: np.full(universe.n_reco, flux_ratio)})


def in_reference_flux(universe: Measurement, nominal: Measurement) -> Measurement:
    """Of one channel: its matched events over the nominal generated ones."""
    if universe.generated is None or nominal.generated is None:
        raise InputError(
            "`flux: reference` needs a simulation in each universe. A `response` is taken as it is."
        )
    cells = same_boxes(universe.truth, nominal.truth)
    generated = np.where(cells >= 0, nominal.generated[cells], universe.generated)
    factors, response = ratio(universe.generated, generated), universe.lead_channel.response
    noise = response.noise and replace(response.noise, matched=response.noise.matched * factors**2)
    response = Response(response.matrix * factors, response.fake_rate, noise)
    own, theirs, detail = universe.lead_channel.fine_counts, nominal.lead_channel.fine_counts, None
    if own is not None and theirs is not None and own.bins.matches(theirs.bins):
        detail = replace(
            own, generated=theirs.generated, generated_variances=theirs.generated_variances
        )

    def nominal_one(values: Array | None, fallback: Array | None) -> Array | None:
        known = values is not None and fallback is not None
        return np.where(cells >= 0, floats(values)[cells], floats(fallback)) if known else fallback

    return replace(
        universe.with_channel(response=response, generated=generated, fine_counts=detail),
        reference=nominal_one(nominal.reference, universe.reference),
        reference_variances=nominal_one(nominal.reference_variances, universe.reference_variances),
    )
