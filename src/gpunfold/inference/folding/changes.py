"""What each systematic does to the expectation, kept with a result to fold any prediction."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from gpunfold.basics.arrays import Array, Mask, floats, ratio
from gpunfold.inference.folding.forward import on_finest_bins
from gpunfold.model.measurement import Measurement
from gpunfold.system.nuisances.building import morphing_of
from gpunfold.system.nuisances.morphing import Factors, Morphing, Template
from gpunfold.system.rates import rough_rates
from gpunfold.system.selection import Selection
from gpunfold.system.starts import rough_estimate
from gpunfold.system.system import full_system

# A source keeps its changes of the response up to this many cells, which is 4 MB in a result.
_MOST_CELLS = 500_000
# All single sources of a large problem together would outgrow that, so their limit is lower.
_MOST_CELLS_OF_A_RESPONSE = 40_000


@dataclass(frozen=True, eq=False)
class Changes:
    """One source's changes in each *direction*.

    The directions are an ensemble's modes, or else (up − down) / 2 and (up + down) / 2.
    """

    # [direction, 2, reco]: the relative change of the signal, and the absolute change of the
    # backgrounds, at a spectrum that roughly fits the data.
    at_data: Array
    # The `Source.given_sides` of a single parameter. None if each direction has one of its own.
    sides: Sequence[str] | None = None
    # The `responses`, or what gives them on first use: most results are never tested.
    source: Array | Callable[[], Array | None] | None = None

    @cached_property
    def responses(self) -> Array | None:
        """The changes of `Forward.response`, as [direction, used reco, finest bin].

        None if the signal's relative change is the same for any truth, or if they are too large.
        """
        return self.source() if callable(self.source) else self.source

    def of_signal(self, truth: Array, signal: Array, used: Mask) -> Array:
        """Return the changes [direction, used reco] of the `signal` that a `truth` folds to."""
        if self.responses is None:
            return self.at_data[:, 0, used] * signal
        return self.responses @ truth


def systematic_changes(
    measurement: Measurement,
    names: Collection[str],
    data: Array,
    covariance: Array | None,
    to_fold: Measurement,
) -> dict[str, Changes]:
    """Return how each named source changes the expectation.

    `to_fold` is the measurement that `LazyForward` gets, but with its systematics.
    """
    sources = {
        name: replace(measurement.systematics[name], interpolation="linear") for name in names
    }
    if not sources:
        return {}
    system = full_system(replace(measurement, systematics={}), None)
    used = system.selection.used
    rates = rough_rates(measurement, data[0], covariance)
    morphing = morphing_of(measurement, system.selection, list(rates), sources)
    folded = morphing.folded(rough_estimate(system, data[:1, used]))
    theta = np.zeros(len(morphing))
    theta[morphing.free] = floats(list(rates.values())) - 1
    point = folded.at(theta[None])
    # As [(up − down) / 2 or (up + down) / 2, parameter, signal or backgrounds, reco].
    changes = np.zeros((2, len(morphing), 2, len(used)))
    odd, even = (point.signal_slopes, point.background_slopes), folded.common_changes()
    for direction, (signal, background) in zip(changes, (odd, even), strict=True):
        direction[:, 0, used] = ratio(signal[0].T, point.signal)
        direction[:, 1, used] = background[0].T
    by_source = {}
    to_fold = replace(to_fold, systematics={name: to_fold.systematics[name] for name in sources})
    finest = _OnFinestBins(to_fold, data, covariance)
    for name, source in sources.items():
        span, responses = morphing.spans[name], partial(finest.responses, name)
        if source.mode_weights is None:
            by_source[name] = Changes(changes[:, span.start], source.given_sides, responses)
        else:
            by_source[name] = Changes(changes[0, span], None, responses)
    return by_source


@dataclass(frozen=True, eq=False)
class _OnFinestBins:
    """A measurement whose sources are put on the finest bins together, when first needed."""

    given: Measurement
    data: Array
    covariance: Array | None

    @cached_property
    def _measurement(self) -> Measurement:
        return on_finest_bins(self.given, self.data, self.covariance)

    def responses(self, name: str) -> Array | None:
        """Return a source's `Changes.responses`."""
        if self.given.response_matrix.size > _MOST_CELLS_OF_A_RESPONSE:
            return None
        measurement = self._measurement
        source, cells = measurement.systematics[name], measurement.response_matrix.size
        directions = 2 if source.mode_weights is None else len(source.mode_weights)
        if cells > _MOST_CELLS_OF_A_RESPONSE or directions * cells > _MOST_CELLS:
            return None
        selection = Selection.of(measurement, fits_flow=True, extrapolates=True)
        signal = morphing_of(measurement, selection, [], {name: source}).signal
        if not len(signal.parameters) or len(signal.factors.parameters):
            return None
        n_truth, n_reco = signal.nominal.shape
        changes = np.zeros((n_truth, directions, n_reco))
        changes[:, signal.parameters] = signal.odd
        if source.mode_weights is None:
            changes[:, 1] = signal.even[:, 0]
        return np.ascontiguousarray(np.moveaxis(changes, 0, -1))


def morphing_at(sources: Collection[Changes], truth: Array, signal: Array, used: Mask) -> Morphing:
    """Return the folded morphing of a truth on the finest bins, which folds to `signal`.

    `signal` is on the `used` reco bins. The morphing's one background is the change of them all.
    """
    odd, even, has_side = [], [], []
    for source in sources:
        changes = np.stack([source.of_signal(truth, signal, used), source.at_data[:, 1, used]], 1)
        if source.sides is None:
            odd += list(changes)
            even += list(0 * changes)
            has_side += [[False, False]] * len(changes)
        else:
            odd.append(changes[0])
            even.append(changes[1])
            has_side.append(["up" in source.sides, "down" in source.sides])
    count = len(odd)
    parts = floats([odd, even]).reshape(2, 1, count, 2, len(signal))
    nothing, nowhere = np.zeros((0, len(signal))), np.zeros(count, bool)
    no_factors = Factors(np.zeros(0, int), nothing, nothing, nowhere[:0], nowhere[:0])

    def template(nominal: Array, odd: Array, even: Array) -> Template:
        return Template(nominal[None], np.arange(count), odd, even, no_factors)

    return Morphing(
        spans={},
        free=nowhere,
        smooth=nowhere,
        quadratic=~nowhere,
        has_side=np.array(has_side, bool).reshape(count, 2),
        signal=template(signal, *parts[..., 0, :]),
        backgrounds={"all": template(0 * signal, *parts[..., 1, :])},
    )
