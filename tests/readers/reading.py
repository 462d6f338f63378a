"""Reading one source as a config would, in the current folder."""

import numpy as np
from running import measure, write_matrix

from gpunfold.config.sections.sources import HistogramSource, MatrixSource
from gpunfold.formats.binned import read_histogram, read_matrix


def histogram_in(source, name=None, notes=None, **options):
    given = HistogramSource(source=str(source), object=name, **options)
    return read_histogram(given, [] if notes is None else notes)


def matrix_in(source, name=None, truth_axis="y", notes=None, **options):
    given = MatrixSource(source=str(source), object=name, truth_axis=truth_axis, **options)
    return read_matrix(given, given.truth_axis, [] if notes is None else notes)


def as_data(source, *edges):
    """The experiment that has it as the data of a perfect detector on these bins."""
    axes = [{"edges": list(own)} for own in edges]
    response = write_matrix("unit.csv", np.eye(np.prod([len(own) - 1 for own in edges])))
    return measure({"data": source, "response": response}, binning={"truth": axes, "reco": axes})


def noted(experiment, words):
    return any(words in note.text for note in experiment.measurement.notes)
