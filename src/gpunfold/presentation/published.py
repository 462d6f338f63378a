"""The published quantity, and its comparison with theory."""

from typing import Any

from gpunfold.arrays import Array
from gpunfold.config.outputs import Publish
from gpunfold.inference.spectrum import Spectrum
from gpunfold.presentation.naming import Naming

# Errors of single bins by which a prediction may stray where the result has no uncertainty.
_STRAY = 0.1


def published(spectrum: Spectrum, publish: Publish) -> Spectrum:
    Naming.of(publish, spectrum.low.shape[1])  # refuses the wrong number of axes
    if publish.luminosity is not None:
        return spectrum.cross_section(publish.luminosity)
    if publish.quantity == "normalised":
        return spectrum.normalised()
    return spectrum.density() if publish.quantity == "density" else spectrum


def compare_predictions(
    spectrum: Spectrum, predictions: dict[str, Array], notes: list[str]
) -> dict[str, dict[str, Any]]:
    tests = {name: spectrum.chi2(values) for name, values in predictions.items()}
    notes += [
        f"The prediction {name} differs from the result along directions without uncertainty, "
        "which its χ² leaves out."
        for name, test in tests.items()
        if test.outside_support > _STRAY
    ]
    return {name: vars(test) | {"values": predictions[name]} for name, test in tests.items()}
