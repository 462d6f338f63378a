"""An unfolded spectrum with its uncertainties, and the quantities derived from it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from gpunfold.basics.arrays import Array, deviations, floats, outer, sandwich
from gpunfold.basics.checks import check_number
from gpunfold.basics.display import presentation
from gpunfold.errors import InputError, located
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.lookup import BinLookup, projection, summing_matrix
from gpunfold.inference.chi_squared import ChiSquared, chi_squared_test
from gpunfold.inference.folding.given import on_same_bins, own_covariance
from gpunfold.inference.results.intervals import interval, quantiles
from gpunfold.model import source_names
from gpunfold.model.labels import Labels

if TYPE_CHECKING:
    import hist
    import pandas as pd

    from gpunfold.inference.folding.link import Link
    from gpunfold.inference.results.fitted import FittedModel
    from gpunfold.model.observation import Experiment
    from gpunfold.system.fit import Scan, Skew


@dataclass(frozen=True, eq=False)
class Internal:
    """The part of a spectrum that is not public."""

    bins: Binning
    # What each source adds to the square of its shift.
    matrices: dict[str, Array]
    skew: Skew
    per_width: bool = False
    scan: Scan | None = None
    link: Link | None = None
    # L[draw, bin] of the part LᵀL of a matrix that other results with this source share.
    loadings: dict[str, Array] = field(default_factory=dict)
    groups: dict[str, str] = field(default_factory=dict)
    fitted: FittedModel | None = None
    labels: Labels = field(default_factory=Labels)
    # What it was fitted to, for the figures.
    experiment: Experiment | None = None
    samples: Array | None = None


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Spectrum:
    """Values on in-range bins, in the order of `low` and `high`, with their uncertainties.

    Attributes
    ----------
    values
        The estimates.
    sources
        The names of the sources of uncertainty.
    shifts
        For each fully correlated source, the signed change of the values when it moves up.
    level
        The probability of the intervals `lower` to `upper`.
    """

    values: Array
    sources: tuple[str, ...]
    shifts: dict[str, Array]
    level: float
    internal: Internal

    def __repr__(self) -> str:
        return str(presentation().as_text(self))

    def _repr_html_(self) -> str:
        return str(presentation().as_html(self))

    def plot(
        self,
        kind: str = "result",
        *,
        ax: Any = None,
        predictions: Mapping[str, Any] | None = None,
        **settings: Any,
    ) -> Any:
        """Draw one of the pipeline's figures.

        Parameters
        ----------
        kind
            "result", "uncertainties" or "correlation". A `Result` also has "data", "response",
            "efficiency", "scan", "resolution", "refolding", "ranking" and "channel NAME".
        ax
            Matplotlib's axes, one for each panel. A single subplot is divided among them.
        predictions
            By name, in these bins and units. By default a `Result` shows the scaled simulation.
        **settings
            The keys of a config's `plot`, such as `title`, `labels`, `log_y` and `math`.

        Returns
        -------
        Figure
            The matplotlib figure.

        Raises
        ------
        InputError
            If there is no such figure, or a label cannot be typeset.
        """
        return presentation().plot_spectrum(self, kind, ax, predictions, settings)

    @property
    def low(self) -> Array:
        """Lower edges, as [bin, axis]."""
        return self.internal.bins.low

    @property
    def high(self) -> Array:
        """Upper edges, as [bin, axis]."""
        return self.internal.bins.high

    @property
    def samples(self) -> Array | None:
        """[draw, bin] from `FullyBayesian`, with every source of uncertainty. Otherwise None."""
        return self.internal.samples

    def _source_covariance(self, name: str) -> Array:
        shift = self.shifts.get(name, np.zeros(len(self.values)))
        return outer(shift, shift) + self.internal.matrices.get(name, 0.0)

    @property
    def covariances(self) -> dict[str, Array]:
        """The covariance from each source."""
        return {name: self._source_covariance(name) for name in self.sources}

    @cached_property
    def covariance(self) -> Array:
        """The total covariance: the sum of `covariances`."""
        return floats(sum(self._source_covariance(name) for name in self.sources))

    @property
    def errors(self) -> Array:
        return deviations(self.covariance)

    @property
    def uncertainties(self) -> dict[str, Array]:
        """Standard deviations from each source, then their `total`."""
        parts = {name: deviations(self._source_covariance(name)) for name in self.sources}
        return parts | {source_names.TOTAL: self.errors}

    @property
    def groups(self) -> dict[str, tuple[str, ...]]:
        """The sources in each group. One without a group is a group of its own."""
        members: dict[str, list[str]] = {}
        for name in self.sources:
            members.setdefault(self.internal.groups.get(name, name), []).append(name)
        return {group: tuple(names) for group, names in members.items()}

    @property
    def impacts(self) -> dict[str, Array]:
        """Standard deviations from each group, which add in quadrature, then their `total`."""
        parts = {
            group: deviations(floats(sum(map(self._source_covariance, names))))
            for group, names in self.groups.items()
        }
        return parts | {source_names.TOTAL: self.errors}

    def interval(self, level: float) -> tuple[Array, Array]:
        """Lower and upper ends at any level, such as 0.95.

        Parameters
        ----------
        level
            The probability, between 0 and 1.

        Returns
        -------
        tuple
            The two ends, by bin.
        """
        if self.samples is not None:
            return quantiles(self.samples, level)
        return interval(self.values, self.errors, level, self.internal.skew)

    @property
    def lower(self) -> Array:
        return self.interval(self.level)[0]

    @property
    def upper(self) -> Array:
        return self.interval(self.level)[1]

    @property
    def _sizes(self) -> Array:
        """What turns the values into bin contents."""
        return self.internal.bins.volumes if self.internal.per_width else np.ones(len(self.values))

    def merged(self, edges: Any) -> Spectrum:
        """On wider bins, whose edges must be among the present ones.

        Parameters
        ----------
        edges
            Those of one axis, or a list of them.

        Returns
        -------
        Spectrum
            The spectrum, with every source propagated.

        Raises
        ------
        InputError
            If a new edge would split a bin.
        """
        with located("Cannot merge onto these edges"):
            lookup = BinLookup(Binning.from_edges(edges))
            target = lookup.merge_map(self.internal.bins)
        bins = lookup.bins.inside
        summing = summing_matrix(self.internal.bins, bins, target, self.internal.per_width)
        link = self.internal.link
        link = link and link.merged(np.where(target < len(bins), target, -1))
        return mapped(self, summing @ self.values, summing, link, bins)

    def projected(self, axis: int) -> Spectrum:
        """Summed over all other axes.

        Parameters
        ----------
        axis
            The one to keep, from 0.

        Returns
        -------
        Spectrum
            The spectrum, with every source propagated. A density stays one, along that axis.

        Raises
        ------
        InputError
            If there is no such axis. Ragged bins keep the edges that all slices share, if any.
        """
        bins, summing = projection(self.internal.bins, axis, self.internal.per_width)
        link = self.internal.link and self.internal.link.merged(summing.argmax(axis=0))
        projected = mapped(self, summing @ self.values, summing, link, bins)
        return labelled(projected, self.internal.labels.projected(axis))

    def density(self) -> Spectrum:
        """Per unit width, or per unit area or volume on several axes."""
        factor = self._sizes / self.internal.bins.volumes
        own = mapped(self, factor * self.values, factor, self.internal.link, per_width=True)
        return own if self.internal.per_width else _called(own, "Events / bin width")

    def cross_section(self, luminosity: float) -> Spectrum:
        """The differential cross section. The luminosity's uncertainty is a `Systematic`.

        Parameters
        ----------
        luminosity
            In the inverse of the cross section's unit.

        Returns
        -------
        Spectrum
            The spectrum per unit width, with every source propagated.
        """
        check_number("luminosity", luminosity)
        factor = self._sizes / self.internal.bins.volumes / luminosity
        link = self.internal.link
        link = link and replace(link, scale=link.scale * luminosity)
        own = mapped(self, factor * self.values, factor, link, per_width=True)
        return _called(own, "Differential cross section")

    def normalised(self) -> Spectrum:
        """The density of unit area. Its covariance is singular."""
        total = float(self.values @ self._sizes)
        if total <= 0:
            raise InputError(f"A spectrum that sums to {total:.3g} cannot be normalised.")
        factor = self._sizes / self.internal.bins.volumes / total
        shape, link = factor * self.values, self.internal.link
        link = link and replace(link, scale=link.scale * total, free_total=True)
        jacobian = np.diag(factor) - outer(shape, self._sizes) / total
        own = mapped(self, shape, jacobian, link, per_width=True)
        if self.samples is not None:
            own = with_samples(
                own, self.samples * factor * total / (self.samples @ self._sizes)[:, None]
            )
        return _called(own, "Normalised density")

    def test(self, prediction: Any, *, covariance: Any = None) -> ChiSquared:
        """Test a prediction against the data, by folding it. The method plays no part.

        The shape within bins, the feed-in, and the total of a normalised shape are nuisances.

        Parameters
        ----------
        prediction
            In these bins and units: an array, or a histogram object, whose variances are used.
        covariance
            The prediction's own, or its variances.

        Returns
        -------
        ChiSquared
            Its `chi2`, `ndf` and `p_value`.

        Raises
        ------
        InputError
            If it has other bins, or the spectrum has lost its data, as `predict` does.
        """
        given, link = on_same_bins(prediction, self.internal.bins), self._link()
        own = own_covariance(given, covariance) * outer(self._sizes, self._sizes)
        return link.test(self._integrals(given.values), own)

    def expected(self, prediction: Any) -> Array:
        """What the method would return, on average, if the prediction were the truth.

        It is linear in the prediction, with the method tuned as on the data.

        Parameters
        ----------
        prediction
            In these bins and units.

        Returns
        -------
        ndarray
            The values. Compare them with the result's without the source `regularisation`.

        Raises
        ------
        InputError
            As `test` does.
        """
        link, given = self._link(), on_same_bins(prediction, self.internal.bins)
        resolution, offset = link.smearing(self.values)
        return resolution @ self._integrals(given.values) + offset

    def _link(self) -> Link:
        if self.internal.link is None:
            raise InputError(
                "This spectrum does not hold its data. If it is derived from several results, use "
                "`chi2`. If it was stored in format 1, run it again."
            )
        return self.internal.link

    def _integrals(self, values: Array) -> Array:
        if self._link().free_total and not values @ self._sizes > 0:
            raise InputError("A prediction of a normalised shape must have a positive sum.")
        return values * self._sizes

    def chi2(self, prediction: Any) -> ChiSquared:
        """The distance to a prediction in these bins and units, by the total covariance.

        It is what a reader of the published table would compute. Its p-value is not calibrated
        for a regularised result; that of `test` is.

        Parameters
        ----------
        prediction
            An array or a histogram object.

        Returns
        -------
        ChiSquared
            Its `chi2`, `ndf`, `p_value` and `outside_support`.

        Raises
        ------
        InputError
            If it has other bins.
        """
        values = on_same_bins(prediction, self.internal.bins).values
        return chi_squared_test(self.values - values, self.covariance)

    def to_pandas(self, breakdown: bool = False) -> pd.DataFrame:
        """One row for each bin, with the columns of unfolded.csv.

        Parameters
        ----------
        breakdown
            Add a column with the standard deviation from each source.

        Returns
        -------
        pd.DataFrame
            The table.
        """
        import pandas as pd

        tables = [table_columns(self), self.uncertainties if breakdown else {}]
        return pd.concat([pd.DataFrame(table) for table in tables if table], axis=1)

    def to_hist(self) -> hist.Hist[Any]:
        """A histogram of the values and their variances. It cannot hold the correlations."""
        import hist

        if not self.internal.bins.is_grid:
            raise InputError("Ragged bins do not fit a hist. Use to_pandas().")
        own, edges = self.internal.labels, self.internal.bins.edges
        names, labels = (texts or [""] * len(edges) for texts in (own.names, own.axes))
        axes = [
            hist.axis.Variable(values, name=name, label=label, flow=False)
            for values, name, label in zip(edges, names, labels, strict=True)
        ]
        histogram = hist.Hist(*axes, storage=hist.storage.Weight(), label=own.quantity)
        contents = np.stack([self.values, self.errors**2], axis=-1)
        histogram[...] = contents.reshape(*self.internal.bins.shape, 2)
        return histogram


Labelled = TypeVar("Labelled", bound=Spectrum)


def labelled(spectrum: Labelled, labels: Labels, experiment: Experiment | None = None) -> Labelled:
    return replace(
        spectrum, internal=replace(spectrum.internal, labels=labels, experiment=experiment)
    )


def with_samples(spectrum: Labelled, samples: Array | None) -> Labelled:
    return replace(spectrum, internal=replace(spectrum.internal, samples=samples))


def _called(spectrum: Spectrum, quantity: str) -> Spectrum:
    return labelled(spectrum, replace(spectrum.internal.labels, quantity=quantity))


def table_columns(spectrum: Spectrum) -> dict[str, Array]:
    estimates = {"value": spectrum.values, "error": spectrum.errors}
    ends = {"lower": spectrum.lower, "upper": spectrum.upper}
    return spectrum.internal.bins.columns() | estimates | ends


def mapped(
    spectrum: Spectrum,
    values: Array,
    jacobian: Array,
    link: Link | None,
    bins: Binning | None = None,
    per_width: bool = False,
) -> Spectrum:
    """With all sources propagated through a Jacobian, or through its diagonal."""
    old = spectrum.internal
    if jacobian.ndim == 1:
        shifts = {name: jacobian * shift for name, shift in spectrum.shifts.items()}
        matrices = {name: m * outer(jacobian, jacobian) for name, m in old.matrices.items()}
    else:
        shifts = {name: jacobian @ shift for name, shift in spectrum.shifts.items()}
        matrices = {name: sandwich(jacobian, m) for name, m in old.matrices.items()}
    loadings = {
        n: own * jacobian if jacobian.ndim == 1 else own @ jacobian.T
        for n, own in old.loadings.items()
    }
    if link is not None:
        gain = jacobian[:, None] * link.gain if jacobian.ndim == 1 else jacobian @ link.gain
        link = replace(link, gain=gain)
    if (samples := old.samples) is not None:
        samples = samples * jacobian if jacobian.ndim == 1 else samples @ jacobian.T
    per_width = per_width or old.per_width
    return Spectrum(
        values=values,
        sources=spectrum.sources,
        shifts=shifts,
        level=spectrum.level,
        internal=Internal(
            bins or old.bins,
            matrices,
            old.skew,
            per_width,
            link=link,
            loadings=loadings,
            groups=old.groups,
            labels=old.labels,
            samples=samples,
        ),
    )
