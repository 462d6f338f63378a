"""An unfolded spectrum with its uncertainties, and the quantities derived from it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np

from gpunfold.basics.arrays import Array, deviations, floats, outer, sandwich
from gpunfold.basics.checks import check_number
from gpunfold.basics.display import presentation
from gpunfold.basics.findings import Finding, without_bins
from gpunfold.errors import InputError, located
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.lookup import BinLookup, projection, summing_matrix
from gpunfold.inference.chi_squared import ChiSquared, chi_squared_test
from gpunfold.inference.folding.given import on_same_bins, prediction_covariance
from gpunfold.inference.results.intervals import interval, quantiles
from gpunfold.model import source_names
from gpunfold.model.labels import Labels

if TYPE_CHECKING:
    import hist
    import pandas as pd

    from gpunfold.inference.folding.link import Link
    from gpunfold.inference.results.agreement import Agreement
    from gpunfold.inference.results.fitted import FittedModel
    from gpunfold.model.observation import Experiment
    from gpunfold.system.fit import Scan, Skew

# Gives wider bins and the matrix that sums into them, for values that are or are not densities.
Sums: TypeAlias = Callable[[bool], tuple[Binning, Array]]
NOT_ADDITIVE = (
    "The bins of a ratio cannot be added up. Merge or project its numerator and denominator first."
)


@dataclass(frozen=True, eq=False)
class Internal:
    """The part of a spectrum that is not public."""

    bins: Binning
    # A source's covariance is its matrix here, plus the outer product of its shift with itself.
    matrices: dict[str, Array]
    skew: Skew
    # Whether the values are densities, and not bin contents.
    per_width: bool = False
    scan: Scan | None = None
    # The tie to the data, which testing a prediction needs.
    link: Link | None = None
    # A source's L[draw, bin], where LᵀL is the part of its matrix that other results share. A draw
    # is, for example, one universe of an ensemble, and is the same one in every result.
    loadings: dict[str, Array] = field(default_factory=dict)
    # The group of each source that has one.
    groups: dict[str, str] = field(default_factory=dict)
    fitted: FittedModel | None = None
    agreement: Agreement | None = None
    labels: Labels = field(default_factory=Labels)
    # The measurement and the data that it was fitted to, for the figures.
    experiment: Experiment | None = None
    samples: Array | None = None
    # A digest of the simulated sample behind each source that is such a sample's statistics.
    fingerprints: dict[str, str] = field(default_factory=dict)
    # The spectrum that it was first derived from, if any, and ∂values/∂(that one's values).
    origin: tuple[Spectrum, Array] | None = None
    # Whether its bins may be added up. Those of a ratio may not, but `summed` can take the ratio of
    # its operands' sums.
    additive: bool = True
    summed: Callable[[Sums], Spectrum] | None = None


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Spectrum:
    """An unfolded histogram, or a quantity derived from one, with its uncertainties.

    Its arrays have one entry for each bin within the range, in the order of `low` and `high`. A
    *source* is one named contribution to the uncertainty, such as `data_statistics` or a
    systematic.

    Attributes
    ----------
    values
        The estimates.
    sources
        The names of the sources of uncertainty.
    shifts
        The signed change of the values when a source moves up by one standard deviation, for each
        source that is fully correlated between bins.
    findings
        A `Finding` for each failure, reason for doubt and assumption, with the gravest first. A
        derived spectrum keeps those of its results.
    level
        The probability of the intervals from `lower` to `upper`.
    """

    values: Array
    sources: tuple[str, ...]
    shifts: dict[str, Array]
    level: float
    findings: tuple[Finding, ...] = ()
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
            Predictions to draw, by name, in this spectrum's bins and units. By default a `Result`
            shows the scaled simulation.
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
        """The bins' lower edges, as [bin, axis]."""
        return self.internal.bins.low

    @property
    def high(self) -> Array:
        """The bins' upper edges, as [bin, axis]."""
        return self.internal.bins.high

    @property
    def samples(self) -> Array | None:
        """The posterior's draws [draw, bin] from `FullyBayesian`, or None for other methods.

        They include every source of uncertainty.
        """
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
        """The total standard deviation of each bin."""
        return deviations(self.covariance)

    @property
    def uncertainties(self) -> dict[str, Array]:
        """The standard deviations from each source, and last their `total`."""
        parts = {name: deviations(self._source_covariance(name)) for name in self.sources}
        return parts | {source_names.TOTAL: self.errors}

    @property
    def groups(self) -> dict[str, tuple[str, ...]]:
        """The sources in each group. A source without a group is a group of its own."""
        members: dict[str, list[str]] = {}
        for name in self.sources:
            members.setdefault(self.internal.groups.get(name, name), []).append(name)
        return {group: tuple(names) for group, names in members.items()}

    @property
    def impacts(self) -> dict[str, Array]:
        """The standard deviations from each group, and last their `total` in quadrature."""
        parts = {
            group: deviations(floats(sum(map(self._source_covariance, names))))
            for group, names in self.groups.items()
        }
        return parts | {source_names.TOTAL: self.errors}

    def interval(self, level: float) -> tuple[Array, Array]:
        """Return each bin's interval at any level, such as 0.95.

        Parameters
        ----------
        level
            The probability, between 0 and 1.

        Returns
        -------
        tuple
            The lower ends and the upper ends.
        """
        if self.samples is not None:
            return quantiles(self.samples, level)
        return interval(self.values, self.errors, level, self.internal.skew)

    @property
    def lower(self) -> Array:
        """The lower end of each bin's interval of probability `level`."""
        return self.interval(self.level)[0]

    @property
    def upper(self) -> Array:
        """The upper end of each bin's interval of probability `level`."""
        return self.interval(self.level)[1]

    @property
    def _sizes(self) -> Array:
        """The factors that turn the values into bin contents: volumes for a density, or else 1."""
        return self.internal.bins.volumes if self.internal.per_width else np.ones(len(self.values))

    def merged(self, edges: Any) -> Spectrum:
        """Return the spectrum on wider bins, whose edges must be among the present ones.

        Parameters
        ----------
        edges
            The new edges of one axis, or a list with those of each axis.

        Returns
        -------
        Spectrum
            The spectrum, with every source propagated. A ratio or an asymmetry becomes that of its
            merged operands, here and in `projected`.

        Raises
        ------
        InputError
            If a new edge would split a bin.
        """
        with located("Cannot merge onto these edges"):
            lookup = BinLookup(Binning.from_edges(edges))
            target = lookup.merge_map(self.internal.bins)
        bins = lookup.bins.inside

        def sums(per_width: bool) -> tuple[Binning, Array]:
            return bins, summing_matrix(self.internal.bins, bins, target, per_width)

        if not self.internal.additive:
            return labelled(self._of_summed_operands(sums), self.internal.labels)
        _, summing = sums(self.internal.per_width)
        link = self.internal.link
        if link is not None:
            link = link.merged(np.where(target < len(bins), target, -1))
        return mapped(self, summing @ self.values, summing, link, bins)

    def projected(self, axis: int) -> Spectrum:
        """Return the spectrum along one axis, summed over all the others.

        Parameters
        ----------
        axis
            The axis to keep, counted from 0.

        Returns
        -------
        Spectrum
            The spectrum, with every source propagated. A density stays a density, along that axis.

        Raises
        ------
        InputError
            If there is no such axis. Ragged bins keep the edges that all slices share, if any.
        """
        sums = partial(projection, self.internal.bins, axis)
        if not self.internal.additive:
            return labelled(self._of_summed_operands(sums), self.internal.labels.projected(axis))
        bins, summing = sums(self.internal.per_width)
        link = self.internal.link
        if link is not None:
            link = link.merged(summing.argmax(axis=0))
        projected = mapped(self, summing @ self.values, summing, link, bins)
        return labelled(projected, self.internal.labels.projected(axis))

    def _of_summed_operands(self, sums: Sums) -> Spectrum:
        if self.internal.summed is None:
            raise InputError(NOT_ADDITIVE)
        return self.internal.summed(sums)

    def density(self) -> Spectrum:
        """Return the spectrum per unit width, or per unit area or volume on several axes."""
        factor = self._sizes / self.internal.bins.volumes
        density = mapped(self, factor * self.values, factor, self.internal.link, per_width=True)
        return density if self.internal.per_width else _called(density, "Events / bin width")

    def cross_section(self, luminosity: float) -> Spectrum:
        """Return the differential cross section: bin contents over bin width and luminosity.

        Give the luminosity's uncertainty to the problem, as a `Systematic`.

        Parameters
        ----------
        luminosity
            The integrated luminosity, in the inverse of the cross section's unit.

        Returns
        -------
        Spectrum
            The spectrum per unit width, with every source propagated.
        """
        check_number("luminosity", luminosity)
        factor = self._sizes / self.internal.bins.volumes / luminosity
        link = self.internal.link
        if link is not None:
            link = replace(link, scale=link.scale * luminosity)
        cross_section = mapped(self, factor * self.values, factor, link, per_width=True)
        return _called(cross_section, "Differential cross section")

    def normalised(self) -> Spectrum:
        """Return the density, scaled to unit area. Its covariance is singular."""
        total = float(self.values @ self._sizes)
        if total <= 0:
            raise InputError(f"A spectrum that sums to {total:.3g} cannot be normalised.")
        factor = self._sizes / self.internal.bins.volumes / total
        shape = factor * self.values
        link = self.internal.link
        if link is not None:
            link = replace(link, scale=link.scale * total, in_total=link.groups >= 0)
        jacobian = np.diag(factor) - outer(shape, self._sizes) / total
        normalised = mapped(self, shape, jacobian, link, per_width=True)
        if self.samples is not None:
            # Each draw is divided by its own total, which is exact where the Jacobian is not.
            draw_totals = (self.samples @ self._sizes)[:, None]
            normalised = with_samples(normalised, self.samples * factor * total / draw_totals)
        return _called(normalised, "Normalised density")

    def test(self, prediction: Any, *, covariance: Any = None) -> ChiSquared:
        """Test a prediction against the data, by folding it. The unfolding method plays no part.

        The test allows for what the prediction does not say: the shape within bins, the feed-in
        from outside the range, and the total of a normalised shape.

        Parameters
        ----------
        prediction
            An array or a histogram object, in this spectrum's bins and units. A histogram's
            variances are used, unless `covariance` is given.
        covariance
            The prediction's own covariance matrix, or its variances.

        Returns
        -------
        ChiSquared
            The test's `chi2`, `ndf` and `p_value`.

        Raises
        ------
        InputError
            If the prediction has other bins, or the spectrum has lost its data, as the outcome
            of `predict` has.
        """
        given = on_same_bins(prediction, self.internal.bins, self.internal.labels.names)
        link = self._link()
        sizes = self._sizes
        integral_covariance = prediction_covariance(given, covariance) * outer(sizes, sizes)
        return link.test(self._integrals(given.values), integral_covariance)

    def expected(self, prediction: Any) -> Array:
        """Return the values that the method would give on average, if the prediction were true.

        They are linear in the prediction, with the method tuned as on the data.

        Parameters
        ----------
        prediction
            An array or a histogram object, in this spectrum's bins and units.

        Returns
        -------
        ndarray
            The expected values. When you compare them with the result, leave the source
            `regularisation` out of its uncertainty.

        Raises
        ------
        InputError
            In the same cases as `test`.
        """
        link = self._link()
        given = on_same_bins(prediction, self.internal.bins, self.internal.labels.names)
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
        """Return a prediction's integral over each bin."""
        if self._link().free_total and not values @ self._sizes > 0:
            raise InputError("A prediction of a normalised shape must have a positive sum.")
        return values * self._sizes

    def chi2(self, prediction: Any) -> ChiSquared:
        """Return the χ² between the values and a prediction, by the total covariance.

        It is what a reader of the published table would compute. Its p-value is not calibrated
        for a regularised result; that of `test` is.

        Parameters
        ----------
        prediction
            An array or a histogram object, in this spectrum's bins and units.

        Returns
        -------
        ChiSquared
            The `chi2`, `ndf` and `p_value`. `outside_support` is the part of the residual, in
            errors, that lies along directions without uncertainty, and that χ² leaves out.

        Raises
        ------
        InputError
            If the prediction has other bins.
        """
        values = on_same_bins(prediction, self.internal.bins, self.internal.labels.names).values
        return chi_squared_test(self.values - values, self.covariance)

    def to_pandas(self, breakdown: bool = False) -> pd.DataFrame:
        """Return a table with one row for each bin, and the columns of unfolded.csv.

        Parameters
        ----------
        breakdown
            Whether to add a column with the standard deviation from each source.

        Returns
        -------
        pd.DataFrame
            The table.
        """
        import pandas as pd

        tables = [table_columns(self)]
        if breakdown:
            tables.append(self.uncertainties)
        return pd.concat([pd.DataFrame(table) for table in tables], axis=1)

    def to_hist(self) -> hist.Hist[Any]:
        """Return a histogram of the values and their variances. It cannot hold the correlations."""
        import hist

        if not self.internal.bins.is_grid:
            raise InputError("Ragged bins do not fit a hist. Use to_pandas().")
        labels, edges = self.internal.labels, self.internal.bins.edges
        blank = [""] * len(edges)
        names, titles = labels.names or blank, labels.axes or blank
        axes = [
            hist.axis.Variable(axis_edges, name=name, label=title, flow=False)
            for axis_edges, name, title in zip(edges, names, titles, strict=True)
        ]
        histogram = hist.Hist(*axes, storage=hist.storage.Weight(), label=labels.quantity)
        contents = np.stack([self.values, self.errors**2], axis=-1)
        histogram[...] = contents.reshape(*self.internal.bins.shape, 2)
        return histogram


Labelled = TypeVar("Labelled", bound=Spectrum)


def labelled(spectrum: Labelled, labels: Labels, experiment: Experiment | None = None) -> Labelled:
    """Return a copy with these labels, and with this experiment in place of any that it had."""
    return replace(
        spectrum, internal=replace(spectrum.internal, labels=labels, experiment=experiment)
    )


def with_samples(spectrum: Labelled, samples: Array | None) -> Labelled:
    return replace(spectrum, internal=replace(spectrum.internal, samples=samples))


def _called(spectrum: Spectrum, quantity: str) -> Spectrum:
    """Return a copy whose values are labelled as this `quantity`."""
    return labelled(spectrum, replace(spectrum.internal.labels, quantity=quantity))


def table_columns(spectrum: Spectrum) -> dict[str, Array]:
    """Return the columns of unfolded.csv, by name."""
    estimates = {"value": spectrum.values, "error": spectrum.errors}
    ends = {"lower": spectrum.lower, "upper": spectrum.upper}
    return spectrum.internal.bins.columns() | estimates | ends


def origin_of(spectrum: Spectrum) -> tuple[Spectrum, Array]:
    """Return its `Internal.origin`. A result is its own."""
    return spectrum.internal.origin or (spectrum, np.eye(len(spectrum.values)))


def mapped(
    spectrum: Spectrum,
    values: Array,
    jacobian: Array,
    link: Link | None,
    bins: Binning | None = None,
    per_width: bool = False,
) -> Spectrum:
    """Return a spectrum of new `values`, with all sources propagated through a Jacobian.

    `jacobian` is ∂new/∂old as [new bin, old bin], or only its diagonal. `link` is the tie to the
    data, if the new spectrum keeps one; its gain is propagated here. A density stays a density.
    """
    old = spectrum.internal
    is_diagonal = jacobian.ndim == 1

    def along_last_axis(rows: Array) -> Array:
        return rows * jacobian if is_diagonal else rows @ jacobian.T

    if is_diagonal:
        shifts = {name: jacobian * shift for name, shift in spectrum.shifts.items()}
        matrices = {name: m * outer(jacobian, jacobian) for name, m in old.matrices.items()}
    else:
        shifts = {name: jacobian @ shift for name, shift in spectrum.shifts.items()}
        matrices = {name: sandwich(jacobian, m) for name, m in old.matrices.items()}
    if link is not None:
        gain = jacobian[:, None] * link.gain if is_diagonal else jacobian @ link.gain
        link = replace(link, gain=gain)
    first, by_first = origin_of(spectrum)
    return Spectrum(
        values=values,
        sources=spectrum.sources,
        shifts=shifts,
        level=spectrum.level,
        findings=spectrum.findings if bins is None else tuple(map(without_bins, spectrum.findings)),
        internal=Internal(
            bins=bins or old.bins,
            matrices=matrices,
            skew=old.skew,
            per_width=per_width or old.per_width,
            link=link,
            loadings={name: along_last_axis(rows) for name, rows in old.loadings.items()},
            groups=old.groups,
            labels=old.labels,
            samples=None if old.samples is None else along_last_axis(old.samples),
            additive=old.additive,
            origin=(first, along_last_axis(by_first.T).T),
        ),
    )
