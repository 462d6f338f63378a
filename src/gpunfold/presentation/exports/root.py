"""A ROOT file in which every histogram has explicit variances."""

import re
from pathlib import Path
from typing import Any

import hist
import numpy as np
import uproot

from gpunfold.basics.arrays import Array
from gpunfold.formats.files.atomic import replacing
from gpunfold.histograms.binning import Binning
from gpunfold.inference.results.spectrum import Spectrum
from gpunfold.model.measurement import Measurement
from gpunfold.presentation.exports.kit import comparison_kit
from gpunfold.presentation.naming import NOT_CONVERGED, Naming


def _index_axis(bins: Binning, label: str) -> Any:
    """Return a single axis for these bins: their edges, or else their row numbers in the tables.

    Edges are possible only for one axis without gaps or flow bins.
    """
    if bins.n_axes == 1 and bins.is_grid and not bins.outside.any():
        return hist.axis.Variable(bins.edges[0], label=label)
    return hist.axis.Regular(len(bins), 0, len(bins), label="Bin number")


def _histogram(axes: list[Any], title: str, values: Array, variances: Array | float = 0.0) -> Any:
    histogram = hist.Hist(*axes, storage=hist.storage.Weight(), name=title, label=title)
    contents = np.stack(np.broadcast_arrays(values, variances), axis=-1)
    histogram[...] = contents.reshape(*histogram.shape, 2)
    return histogram


def _response_histogram(measurement: Measurement, truth_axis: Any) -> Any:
    """Return the response as [reco, in-range truth], with the simulation's variances."""
    inside = ~measurement.truth.outside
    by_channel = [
        response.noise.matched if response.noise else 0 * response.matrix
        for response in measurement.responses
    ]
    variances = np.vstack(by_channel)[:, inside]
    axes = [_index_axis(measurement.reco_bins, "Reco"), truth_axis]
    return _histogram(axes, "Response", measurement.response_matrix[:, inside], variances)


def write_root(path: Path, spectrum: Spectrum, measurement: Measurement, naming: Naming) -> None:
    """Write the published spectrum, its covariances, the response and the comparison kit."""
    bins = spectrum.internal.bins
    flat_axis = _index_axis(bins, naming.axis_labels[0])
    axes = [flat_axis]
    if bins.is_grid:
        axes = [
            hist.axis.Variable(edges, label=label)
            for edges, label in zip(bins.edges, naming.axis_labels, strict=True)
        ]
    objects: dict[str, Any] = {}
    if naming.alert:
        objects["NOT_CONVERGED" if naming.alert == NOT_CONVERGED else "DO_NOT_PUBLISH"] = (
            naming.alert
        )
    objects |= {
        "unfolded": _histogram(
            axes, f"{naming.alert} {naming.label}".strip(), spectrum.values, spectrum.errors**2
        ),
        "lower": _histogram(axes, "Lower end of the interval", spectrum.lower),
        "upper": _histogram(axes, "Upper end of the interval", spectrum.upper),
        "covariance": _histogram([flat_axis, flat_axis], "Total covariance", spectrum.covariance),
    }
    objects["response"] = _response_histogram(measurement, flat_axis)
    covariances = spectrum.covariances
    for number, name in enumerate(spectrum.sources):
        # Names may hold any text, which the titles keep.
        key = name if re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII) else f"_source_{number}"
        objects[f"covariances/{key}"] = _histogram([flat_axis, flat_axis], name, covariances[name])
        if name in spectrum.shifts:
            objects[f"shifts/{key}"] = _histogram(axes, name, spectrum.shifts[name])
    for entry in comparison_kit(spectrum, measurement.reco_bins):
        sides = [_index_axis(side_bins, label) for label, side_bins in entry.sides.items()]
        objects[entry.key] = _histogram(sides, entry.text, entry.values)
    with replacing(path) as partial, uproot.recreate(partial.open("w+b")) as file:
        for key, histogram in objects.items():
            file[key] = histogram
