"""A YODA 2 file of estimates, which Rivet's tools plot as reference data."""

import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from gpunfold.basics.arrays import Indices, floats
from gpunfold.formats.files.atomic import replacing
from gpunfold.inference.results.spectrum import Spectrum
from gpunfold.presentation.naming import Naming


def _runs(spectrum: Spectrum) -> Iterator[Indices]:
    """Yield the indices of each unbroken run of bins along the last axis."""
    bins = spectrum.internal.bins
    for line in bins.lines(bins.n_axes - 1):
        gap_follows = bins.low[line[1:], -1] != bins.high[line[:-1], -1]
        yield from np.split(line, 1 + np.flatnonzero(gap_follows))


def _estimate(name: str, spectrum: Spectrum, rows: Indices, naming: Naming) -> Iterator[str]:
    """Yield the lines of one Estimate1D object, for the run of bins `rows`."""
    bins, sizes = spectrum.internal.bins, spectrum.uncertainties
    errors = {source: sizes[source] for source in spectrum.sources}
    other_axes = [
        f"{low:g} ≤ {label} < {high:g}"
        for label, low, high in zip(
            naming.axis_labels[:-1], bins.low[rows[0]], bins.high[rows[0]], strict=False
        )
    ]
    texts = {
        "Title": ", ".join(filter(None, [naming.alert, *other_axes])),
        "XLabel": naming.axis_labels[-1],
        "YLabel": naming.label,
    }
    yield from (f"BEGIN YODA_ESTIMATE1D_V3 {name}", "IsRef: 1", f"Path: {name}")
    yield from (f"{key}: {json.dumps(text, ensure_ascii=False)}" for key, text in texts.items())
    yield from ("Type: Estimate1D", "---")
    edges = [*bins.low[rows, -1], bins.high[rows[-1], -1]]
    yield f"Edges(A1): [{', '.join(f'{edge:.12e}' for edge in edges)}]"
    yield f"ErrorLabels: {json.dumps(list(errors), ensure_ascii=False)}"
    yield "# value\t" + "\t".join(f"errDn({n})\terrUp({n})" for n in range(1, len(errors) + 1))
    # The sign of a source's shift says how it correlates the bins.
    ups = floats([np.copysign(size, spectrum.shifts.get(key, 1.0)) for key, size in errors.items()])
    # YODA expects a row for the underflow and one for the overflow.
    flow = "nan" + "\t---" * 2 * len(errors)
    yield flow
    for row in rows:
        cells = [spectrum.values[row], *np.column_stack([-ups[:, row], ups[:, row]]).ravel()]
        yield "\t".join(f"{cell:.12e}" for cell in cells)
    yield from (flow, "END YODA_ESTIMATE1D_V3", "")


def write_yoda(path: Path, spectrum: Spectrum, naming: Naming) -> None:
    """Write the spectrum as one-dimensional estimates, one for each run along its last axis."""
    lines = [
        line
        for number, rows in enumerate(_runs(spectrum), 1)
        for line in _estimate(f"/REF/GPUNFOLD/d{number:02d}-x01-y01", spectrum, rows, naming)
    ]
    with replacing(path) as partial:
        partial.write_text("\n".join(lines), encoding="utf-8")
