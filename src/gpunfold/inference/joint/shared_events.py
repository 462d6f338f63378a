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
    """The events that two samples share, as a sparse matrix [first's cell, second's cell].

    The `sums` are those of w₁ w₂, the product of each event's two weights. A *cell* is a bin of a
    sample's histogram, numbered as `formats.events.shared_events.EventCells` does.
    """

    first: Sample
    second: Sample
    rows: Indices
    columns: Indices
    sums: Array


class Analysed(NamedTuple):
    """An analysis: its measurement, its `result` in events, and the `quantity` it publishes."""

    measurement: Measurement
    result: Result
    quantity: Spectrum


def _event_effects(sample: Sample, analysed: Analysed) -> sparse.csr_array:
    """Return how an event of unit weight changes the data or their expectation, as [reco, cell]."""
    measurement, result, _ = analysed
    channel_rows = np.arange(measurement.n_reco)[measurement.rows.get(sample.channel, slice(None))]
    # This places the channel's reco bins among those of all channels.
    placing = sparse.eye_array(measurement.n_reco, format="csc")[:, channel_rows]
    if sample.source == SIMULATION:
        return sparse.csr_array(placing @ _simulation_effects(sample.channel, analysed))
    rate = result.rates.get(sample.source)
    return sparse.csr_array(placing * (1 if rate is None else rate.value))


def _simulation_effects(channel_name: str, analysed: Analysed) -> sparse.coo_array:
    """Return how a simulated event changes a channel's R μ at the result, as [reco, cell].

    R is matched / generated, so a matched event raises it and a generated one lowers it.
    """
    measurement, result, _ = analysed
    channel = measurement.alone(channel_name)
    assert channel.generated is not None
    response = channel.response_matrix
    truth = np.zeros(len(measurement.truth))
    truth[~measurement.truth.outside] = result.values
    truth = measurement.with_flow_content(truth)
    # Fakes grow with the reconstructed signal, unless they are a fixed background.
    signal_scale = (response @ truth).sum() / (response @ channel.generated).sum()
    fakes_in_response = 0.0 if channel.fixed_fakes else 1.0
    # The real events that a simulated one stands for: in each truth bin, and last among the fakes.
    scales = np.append(ratio(truth, channel.generated), signal_scale * fakes_in_response)
    matched = sparse.kron(sparse.eye_array(len(response)), scales[None])
    generated = np.pad(-response * scales[:-1], [(0, 0), (0, 1)])
    return sparse.hstack([matched, sparse.coo_array(generated)])


def event_crosses(overlaps: Iterable[Overlap], analyses: Mapping[str, Analysed]) -> Cross:
    """Return the covariances between the published quantities that these overlaps cause."""
    crosses = Cross()
    for first, second, rows, columns, sums in overlaps:
        one, other = analyses[first.analysis], analyses[second.analysis]
        first_effects, second_effects = _event_effects(first, one), _event_effects(second, other)
        shape = (first_effects.shape[1], second_effects.shape[1])
        cells = sparse.csr_array((sums, (rows, columns)), shape=shape)
        in_reco = floats((first_effects @ cells @ second_effects.T).toarray())
        first_link, second_link = one.quantity.internal.link, other.quantity.internal.link
        assert first_link is not None and second_link is not None
        if first.source == DATA:
            cross = data_cross(one.quantity, other.quantity, in_reco)
        else:
            cross = first_link.gain @ in_reco @ second_link.gain.T
        key = first.source, first.analysis, second.analysis
        crosses[key] = crosses.get(key, 0) + cross
    return crosses
