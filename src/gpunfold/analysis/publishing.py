"""The published quantity, and its comparison with theory."""

from collections.abc import Mapping
from typing import Any

from gpunfold.analysis.placing import Side
from gpunfold.analysis.stored_result import unpack_spectrum
from gpunfold.arrays import Array
from gpunfold.config.outputs import Publish
from gpunfold.errors import InputError
from gpunfold.formats.naming import Naming
from gpunfold.histograms.binning import Binning
from gpunfold.unfolding.spectrum import Spectrum

# Errors of single bins by which a prediction may stray where the result has no uncertainty.
_STRAY = 0.1


def published(spectrum: Spectrum, publish: Publish) -> Spectrum:
    if publish.luminosity is not None:
        return spectrum.cross_section(publish.luminosity)
    if publish.quantity == "normalised":
        return spectrum.normalised()
    return spectrum.density() if publish.quantity == "density" else spectrum


def load_published(unfolded: Mapping[str, Any]) -> tuple[Spectrum, Naming]:
    """From the content of unfolded.npz."""
    publish, spectrum = Publish(**unfolded["job"]["settings"]["publish"]), unpack_spectrum(unfolded)
    return published(spectrum, publish), Naming.of(publish, spectrum._bins.n_axes)


def read_predictions(bins: Binning, publish: Publish, notes: list[str]) -> dict[str, Array]:
    """In the units of the published quantity."""
    Naming.of(publish, bins.n_axes)
    predictions = {}
    for name, source in publish.theory.items():
        key = f"publish.theory.{name}"
        integrals = Side.like("truth", bins).read(key, source, notes).in_range().values
        if publish.quantity == "normalised":
            if integrals.sum() <= 0:
                raise InputError(f"{key} ({source.label}) has no content within the truth range.")
            integrals = integrals / integrals.sum()
        predictions[name] = integrals if publish.quantity == "events" else integrals / bins.volumes
    return predictions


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
