"""The published quantity, and its comparison with theory."""

from typing import Any

from gpunfold.arrays import Array
from gpunfold.config.outputs import Publish
from gpunfold.inference.spectrum import Spectrum
from gpunfold.presentation.naming import Naming


def published(spectrum: Spectrum, publish: Publish) -> Spectrum:
    Naming.of(publish, spectrum.low.shape[1])  # refuses the wrong number of axes
    if publish.luminosity is not None:
        return spectrum.cross_section(publish.luminosity)
    if publish.quantity == "normalised":
        return spectrum.normalised()
    return spectrum.density() if publish.quantity == "density" else spectrum


def compare_predictions(
    spectrum: Spectrum, predictions: dict[str, tuple[Array, Array]]
) -> dict[str, dict[str, Any]]:
    """Each has its values and their variances."""
    return {
        name: vars(spectrum.test(values, covariance=variances))
        | {"values": values, "unfolded": vars(spectrum.chi2(values))}
        for name, (values, variances) in predictions.items()
    }
