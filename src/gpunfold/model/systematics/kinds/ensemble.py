"""An uncertainty with many directions: universes, bootstrap replicas, or a covariance in reco."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, Self

import numpy as np

from gpunfold.basics.arrays import Array, ratio, sums_by
from gpunfold.basics.findings import Finding
from gpunfold.histograms.lookup import same_boxes, sum_into
from gpunfold.model.measurement import Measurement, ParameterEffect, Side, Source

EnsembleKind = Literal["universes", "bootstrap", "covariance"]
# Modes smaller than this share of the largest are rounding, and are dropped.
NEGLIGIBLE_MODE = 1e-5


@dataclass(frozen=True, eq=False)
class EnsembleModes:
    """Independent changes of one standard deviation each, along the first axis.

    They change the `response`, the `backgrounds` by name, or the whole expectation by a `relative`
    amount. Mode k is the sum over universes u of `weights[k, u]` times their change over √N,
    which lets two results find their correlation.
    """

    weights: Array
    response: Array | None = None
    backgrounds: Mapping[str, Array] = field(default_factory=dict)
    relative: Array | None = None


@dataclass(frozen=True, eq=False)
class Ensemble(Source):
    """Many joint draws about `nominal`, or a covariance. A fit has a parameter for each mode.

    Outside a fit, the data are unfolded in each of the `universes`. Without any, the `modes` are
    propagated linearly. The universes of a bootstrap replace the data's statistical covariance.
    """

    kind: EnsembleKind
    nominal: Measurement
    modes: EnsembleModes
    universes: Sequence[Side] = ()
    # Whether the covariance is taken about the mean of the universes, or about the nominal.
    about_mean: bool = False
    changes_data: bool = False
    remarks: tuple[Finding, ...] = ()

    @property
    def mode_weights(self) -> Array:
        return self.modes.weights

    @property
    def can_be_fitted(self) -> bool:
        return not self.changes_data

    def effects(self, onto: Measurement) -> Iterator[ParameterEffect]:
        by_process = [(None, self._response_modes(onto)), *self.modes.backgrounds.items()]
        for process, changes in by_process:
            for mode, change in enumerate(changes):
                yield ParameterEffect(process, change, -change, parameter=mode)
        if self.modes.relative is not None:
            for mode, change in enumerate(self.modes.relative):
                for process in (None, *onto.backgrounds):
                    yield ParameterEffect(process, change, -change, relative=True, parameter=mode)

    def _response_modes(self, onto: Measurement) -> Iterable[Array]:
        """Return the changes of the response on the truth bins of `onto`.

        Sub-bins share the change of a cell as they share the cell.
        """
        if self.modes.response is None:
            return ()
        refinement, folding = onto.refinement, onto.folding
        if refinement is None:
            cells = same_boxes(onto.truth, self.nominal.truth)
            shares = np.ones(folding.shape)
        else:
            parents, size = refinement.parents, len(refinement.coarse)
            cells = same_boxes(refinement.coarse, self.nominal.truth)[parents]
            weights = np.ones(len(parents)) if onto.reference is None else np.abs(onto.reference)
            weights = ratio(weights, sums_by(parents, weights, size)[parents])
            means = sum_into(np.abs(folding) * weights, parents, size, axis=1)[:, parents]
            shares = np.where(means > 0, ratio(np.abs(folding), means), 1)
        shares = shares * (cells >= 0)
        return (mode[:, cells] * shares for mode in self.modes.response)

    def about(self, nominal: Measurement) -> Self:
        return replace(self, nominal=nominal)

    def in_toys(self) -> Self | None:
        """Keep only the modes, since refitting every universe in every toy is out of reach.

        A bootstrap is left out: toys fluctuate the data themselves.
        """
        return None if self.kind == "bootstrap" else replace(self, universes=())
