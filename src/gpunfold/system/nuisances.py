"""The parameters that a measurement's sources have, and what each does to the expectation."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from gpunfold.basics.arrays import Array, floats
from gpunfold.model.interpolation import mirrored
from gpunfold.model.measurement import Measurement
from gpunfold.model.sources import OFFSET, Ensemble, Normalisation, Source, Variation
from gpunfold.model.systematics.ensembles import response_modes
from gpunfold.model.systematics.normalisations import relative_changes
from gpunfold.model.systematics.variations import side_changes
from gpunfold.system.morphing import Factors, Morphing, Template
from gpunfold.system.selection import Selection

Entries = list[tuple[int, Array, Array]]


@dataclass
class _Effects:
    """On the signal or one background: (parameter, up, down)."""

    added: Entries = field(default_factory=list)
    relative: Entries = field(default_factory=list)


def nuisances_of(measurement: Measurement, selection: Selection) -> Morphing:
    """Those that a fit has."""
    backgrounds = [name for name, b in measurement.backgrounds.items() if b.is_fitted]
    return morphing_of(measurement, selection, backgrounds, measurement.marginalised)


def morphing_of(
    measurement: Measurement,
    selection: Selection,
    backgrounds: list[str],
    sources: Mapping[str, Source],
) -> Morphing:
    """For the normalisations of these `backgrounds`, and these `sources`."""
    builder = _Builder(measurement, selection)
    for name in backgrounds:
        builder.add_background(name)
    for name, source in sources.items():
        builder.add_source(name, source)
    return builder.morphing()


class _Builder:
    def __init__(self, measurement: Measurement, selection: Selection) -> None:
        self._measurement, self._selection, self._used = measurement, selection, selection.used
        self._spans: dict[str, slice] = {}
        self._free: list[bool] = []
        self._smooth: list[bool] = []
        self._signal = _Effects()
        self._others = {name: _Effects() for name in measurement.backgrounds}

    def _new(self, name: str, interpolation: str, count: int = 1, free: bool = False) -> int:
        first = len(self._free)
        self._spans[name] = slice(first, first + count)
        self._free += [free] * count
        self._smooth += [interpolation == "histfactory"] * count
        return first

    def _add(self, process: str | None, parameter: int, up: Array, down: Array) -> None:
        """A background that only a variation has is part of the offset."""
        if not (up.any() or down.any()):
            return
        if process is None:
            reduced = self._selection.reduced
            self._signal.added.append((parameter, reduced(up).T, reduced(down).T))
        else:
            effects = self._others.get(process) or self._others.setdefault(OFFSET, _Effects())
            effects.added.append((parameter, up[None, self._used], down[None, self._used]))

    def _scale(self, process: str | None, parameter: int, up: Array, down: Array) -> None:
        effects = self._signal if process is None else self._others.get(process)
        if effects is not None:
            effects.relative.append((parameter, up[self._used], down[self._used]))

    def add_background(self, name: str) -> None:
        entry = self._measurement.backgrounds[name]
        interpolation = "linear" if entry.free else entry.interpolation or "linear"
        up = np.ones(len(self._used)) * (1 if entry.free else entry.uncertainty)
        parameter = self._new(name, interpolation, free=entry.free)
        self._scale(name, parameter, up, mirrored(up, interpolation))

    def add_source(self, name: str, source: Source) -> None:
        if isinstance(source, Ensemble):
            return self._add_ensemble(name, source)
        parameter = self._new(name, source.interpolation)
        if isinstance(source, Normalisation):
            for process, sides in relative_changes(source, self._measurement).items():
                self._scale(process, parameter, *sides)
            return None
        assert isinstance(source, Variation)
        for process, (up, down) in side_changes(source, self._measurement).items():
            self._add(process, parameter, up, down)
        return None

    def _add_ensemble(self, name: str, ensemble: Ensemble) -> None:
        modes, processes = ensemble.modes, [None, *self._measurement.backgrounds]
        first = self._new(name, "linear", len(modes.weights))
        signal = None, response_modes(ensemble, self._measurement)
        for process, rows in (signal, *modes.backgrounds.items()):
            for index, change in enumerate(rows):
                self._add(process, first + index, change, -change)
        for index, change in enumerate(() if modes.relative is None else modes.relative):
            for process in processes:
                self._scale(process, first + index, change, -change)

    def _template(self, nominal: Array, effects: _Effects) -> Template:
        added = np.unique([parameter for parameter, _, _ in effects.added]).astype(int)
        odd, even = np.zeros((2, len(nominal), len(added), nominal.shape[1]))
        for parameter, up, down in effects.added:
            place = np.searchsorted(added, parameter)
            odd[:, place] += (up - down) / 2
            even[:, place] += (up + down) / 2
        scaled = np.array([parameter for parameter, _, _ in effects.relative], int)
        up, down = (
            floats([entry[side] for entry in effects.relative]).reshape(-1, nominal.shape[1])
            for side in (1, 2)
        )
        factors = Factors(scaled, up, down, np.array(self._smooth, bool)[scaled])
        return Template(np.ascontiguousarray(nominal), added, odd, even, factors)

    def morphing(self) -> Morphing:
        measurement, used = self._measurement, self._used
        nominal = {name: b.values[used] for name, b in measurement.backgrounds.items()}
        response = self._selection.reduced(measurement.folding)
        return Morphing(
            self._spans,
            np.array(self._free, bool),
            np.array(self._smooth, bool),
            self._template(response.T, self._signal),
            {
                name: self._template(nominal.get(name, np.zeros(used.sum()))[None], effects)
                for name, effects in self._others.items()
            },
        )
