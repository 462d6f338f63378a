"""The covariance between two results from the events that they share."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gpunfold.basics.arrays import Array, Indices, floats, ratio
from gpunfold.histograms.binning import Binning
from gpunfold.inference.joint.correlations import Cross, data_cross
from gpunfold.inference.results.result import Result
from gpunfold.inference.results.spectrum import Spectrum
from gpunfold.model.measurement import Measurement
from gpunfold.model.source_names import DATA, SIMULATION


class Sample(NamedTuple):
    """The events behind a `source` of uncertainty: the data, the simulation or a background."""

    analysis: str
    channel: str
    source: str

    def reco_bins(self, measurements: Mapping[str, Measurement]) -> Binning:
        return measurements[self.analysis].alone(self.channel).reco_bins


class Overlap(NamedTuple):
    """The `sums` of w₁ w₂ in pairs of cells, numbered as `formats.shared_events` does."""

    first: Sample
    second: Sample
    rows: Indices
    columns: Indices
    sums: Array


class Analysed(NamedTuple):
    """`quantity` follows from the `result`."""

    measurement: Measurement
    result: Result
    quantity: Spectrum


def _changes(sample: Sample, analysed: Analysed) -> sparse.csr_array:
    """[reco, cell]: how an event of unit weight changes the data or their expectation."""
    whole, result, _ = analysed
    own = whole.alone(sample.channel)
    rows = np.arange(whole.n_reco)[whole.rows.get(sample.channel, slice(None))]
    placing = sparse.eye_array(whole.n_reco, format="csc")[:, rows]
    if sample.source != SIMULATION:
        rate = result.rates.get(sample.source)
        return sparse.csr_array(placing * (1 if rate is None else rate.value))
    assert own.generated is not None
    truth = np.zeros(len(whole.truth))
    truth[~whole.truth.outside] = result.values
    truth, matrix = whole.with_flow_content(truth), own.response_matrix
    fakes = (matrix @ truth).sum() / (matrix @ own.generated).sum() * (not own.fixed_fakes)
    scales = np.append(ratio(truth, own.generated), fakes)
    matched = sparse.kron(sparse.eye_array(len(rows)), scales[None])
    generated = np.pad(-matrix * scales[:-1], [(0, 0), (0, 1)])
    return sparse.csr_array(placing @ sparse.hstack([matched, sparse.coo_array(generated)]))


def event_crosses(overlaps: Iterable[Overlap], analyses: Mapping[str, Analysed]) -> Cross:
    crosses = Cross()
    for first, second, rows, columns, sums in overlaps:
        one, other = analyses[first.analysis], analyses[second.analysis]
        mine, theirs = _changes(first, one), _changes(second, other)
        cells = sparse.csr_array((sums, (rows, columns)), shape=(mine.shape[1], theirs.shape[1]))
        shared = floats((mine @ cells @ theirs.T).toarray())
        links = one.quantity.internal.link, other.quantity.internal.link
        assert links[0] is not None and links[1] is not None
        cross = (
            data_cross(one.quantity, other.quantity, shared)
            if first.source == DATA
            else links[0].gain @ shared @ links[1].gain.T
        )
        key = first.source, first.analysis, second.analysis
        crosses[key] = crosses.get(key, 0) + cross
    return crosses
