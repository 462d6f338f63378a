"""`gpunfold init`: write a working config with sample inputs."""

from pathlib import Path

import numpy as np

from gpunfold.basics.arrays import Array
from gpunfold.errors import InputError
from gpunfold.formats.files.atomic import write_text
from gpunfold.formats.tables.csv_output import write_columns, write_matrix
from gpunfold.validation.generator import Detector, Mixture, exponential, gaussian

_CONFIG = """\
# Check with `gpunfold check config.yaml`, then run with `gpunfold run config.yaml`.
# Paths are relative to this file. In a ROOT file, write FILE.root:OBJECT.
analyses:
  example:
    inputs:
      data: inputs/data.csv           # the columns low,high,value and optionally error
      migration:                      # counts of simulated events
        source: inputs/migration.csv
        truth_axis: columns           # rows or columns; x or y for a TH2
      mc_truth: inputs/mc_truth.csv   # all generated events, lost ones included
      # mc_reco: inputs/mc_reco.csv   # what exceeds the migration's projection is fakes
      backgrounds:
        flat: {source: inputs/background.csv, uncertainty: 0.1}
    systematics:
      luminosity: {normalisation: 0.02}
    method: log_gp                    # the default; it needs no settings
    # compare: [iterative, svd]       # cross-checks on the same toys
    validation: {toys: 200}           # 0 switches toy studies off
    publish:
      axes: {name: Mass, unit: GeV}
"""
_FILES = ("data.csv", "migration.csv", "mc_truth.csv", "background.csv")


def init(folder: Path) -> int:
    """Write the example into `folder`, unless that would overwrite a file."""
    config, inputs = folder / "config.yaml", folder / "inputs"
    for path in (config, *(inputs / name for name in _FILES)):
        if path.exists():
            raise InputError(f"{path} exists already. Choose another folder: gpunfold init DIR.")
    _write_samples(inputs)
    write_text(config, _CONFIG)
    print(f"Wrote {config} and sample inputs. Next: gpunfold run {config}")
    return 0


def _write_samples(folder: Path) -> None:
    """Write inputs for a peak on a falling spectrum, which the simulation has slightly wrong."""
    rng, edges = np.random.default_rng(1), np.linspace(50, 150, 21)
    detector = Detector(constant=5, plateau=0.8)

    def events(count: int, peak: float, slope: float) -> tuple[Array, Array]:
        """Return true and measured values. A lost event is measured at 0, outside the bins."""
        shapes = [gaussian(peak, 9), exponential(slope)]
        truth = Mixture(shapes, np.array([0.3, 0.7]), 50, 150).sample(rng, count)
        return truth, np.nan_to_num(detector.measure(rng, truth))

    def write(name: str, values: Array) -> None:
        write_columns(folder / name, {"low": edges[:-1], "high": edges[1:], "value": values})

    background = np.full(len(edges) - 1, 60)
    write("background.csv", background)
    _, measured = events(20_000, peak=92, slope=0.025)
    write("data.csv", np.histogram(measured, edges)[0] + rng.poisson(background))
    truth, reco = events(400_000, peak=90, slope=0.028)
    write("mc_truth.csv", np.histogram(truth, edges)[0])
    migration = np.histogram2d(reco, truth, [edges, edges])[0]
    write_matrix(folder / "migration.csv", migration.astype(int))
