"""The nuisance parameters of a measurement, and what each does to the expectation."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from gpunfold.basics.arrays import Array, floats
from gpunfold.model.backgrounds import OFFSET
from gpunfold.model.interpolation import mirrored
from gpunfold.model.measurement import Measurement, ParameterEffect, Source
from gpunfold.system.morphing import Factors, Morphing, Template
from gpunfold.system.selection import Selection


@dataclass
class _ProcessEffects:
    """All that changes the signal or one background, as (parameter, up, down) on the used bins."""

    added: list[tuple[int, Array, Array]] = field(default_factory=list)
    relative: list[tuple[int, Array, Array]] = field(default_factory=list)


def nuisances_of(measurement: Measurement, selection: Selection) -> Morphing:
    """Return the nuisance parameters that a fit of this measurement floats."""
    backgrounds = [name for name, b in measurement.backgrounds.items() if b.is_fitted]
    return morphing_of(measurement, selection, backgrounds, measurement.marginalised)


def morphing_of(
    measurement: Measurement,
    selection: Selection,
    backgrounds: list[str],
    sources: Mapping[str, Source],
) -> Morphing:
    """Return the expectation as a function of these backgrounds' rates and these sources."""
    builder = _MorphingBuilder(measurement, selection)
    for name in backgrounds:
        builder.add_background(name)
    for name, source in sources.items():
        builder.add_source(name, source)
    return builder.morphing()


class _MorphingBuilder:
    """Numbers the parameters, and sorts their effects by the process that they change."""

    def __init__(self, measurement: Measurement, selection: Selection) -> None:
        self._measurement, self._selection, self._used = measurement, selection, selection.used
        self._spans: dict[str, slice] = {}
        self._free: list[bool] = []
        self._smooth: list[bool] = []
        self._signal = _ProcessEffects()
        self._backgrounds = {name: _ProcessEffects() for name in measurement.backgrounds}

    def _new_parameters(
        self, name: str, interpolation: str, count: int = 1, free: bool = False
    ) -> int:
        """Add `count` parameters, and return the number of the first."""
        first = len(self._free)
        self._spans[name] = slice(first, first + count)
        self._free += [free] * count
        self._smooth += [interpolation == "histfactory"] * count
        return first

    def add_background(self, name: str) -> None:
        background = self._measurement.backgrounds[name]
        interpolation = "linear" if background.free else background.interpolation or "linear"
        up = np.ones(len(self._used)) * (1 if background.free else background.uncertainty)
        parameter = self._new_parameters(name, interpolation, free=background.free)
        self._scale(parameter, ParameterEffect(name, up, mirrored(up, interpolation), True))

    def add_source(self, name: str, source: Source) -> None:
        count = 1 if source.mode_weights is None else len(source.mode_weights)
        first = self._new_parameters(name, source.interpolation, count)
        for effect in source.effects(self._measurement):
            if effect.relative:
                self._scale(first + effect.parameter, effect)
            elif effect.up.any() or effect.down.any():
                self._add(first + effect.parameter, effect)

    def _add(self, parameter: int, effect: ParameterEffect) -> None:
        up, down = effect.up, effect.down
        if effect.process is None:
            reduced = self._selection.reduced
            self._signal.added.append((parameter, reduced(up).T, reduced(down).T))
        else:
            # A background that only a variation has is part of the offset.
            name = effect.process if effect.process in self._backgrounds else OFFSET
            effects = self._backgrounds.setdefault(name, _ProcessEffects())
            effects.added.append((parameter, up[None, self._used], down[None, self._used]))

    def _scale(self, parameter: int, effect: ParameterEffect) -> None:
        effects = self._signal if effect.process is None else self._backgrounds.get(effect.process)
        if effects is not None:
            effects.relative.append((parameter, effect.up[self._used], effect.down[self._used]))

    def _template(self, nominal: Array, effects: _ProcessEffects) -> Template:
        adding = np.unique([parameter for parameter, _, _ in effects.added]).astype(int)
        odd, even = np.zeros((2, len(nominal), len(adding), nominal.shape[1]))
        for parameter, up, down in effects.added:
            place = np.searchsorted(adding, parameter)
            odd[:, place] += (up - down) / 2
            even[:, place] += (up + down) / 2
        scaling = np.array([parameter for parameter, _, _ in effects.relative], int)
        ups = floats([up for _, up, _ in effects.relative]).reshape(-1, nominal.shape[1])
        downs = floats([down for _, _, down in effects.relative]).reshape(-1, nominal.shape[1])
        factors = Factors(scaling, ups, downs, np.array(self._smooth, bool)[scaling])
        return Template(np.ascontiguousarray(nominal), adding, odd, even, factors)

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
                for name, effects in self._backgrounds.items()
            },
        )
