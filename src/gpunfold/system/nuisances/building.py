"""The nuisance parameters of a measurement, and what each does to the expectation."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from gpunfold.basics.arrays import Array, Mask, floats
from gpunfold.model.backgrounds import OFFSET
from gpunfold.model.interpolation import mirrored
from gpunfold.model.measurement import Measurement, ParameterEffect, Source
from gpunfold.system.nuisances.morphing import Factors, Morphing, Template
from gpunfold.system.selection import Selection


@dataclass
class _ProcessEffects:
    """The changes of one *process*, which is the signal or a background.

    Each is (parameter, up, down) on the used bins. It is `added` to the process, or is `relative`
    and multiplies it by 1 + the change.
    """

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
        self._measurement = measurement
        self._selection = selection
        self._used = selection.used
        self._spans: dict[str, slice] = {}
        self._free: list[bool] = []
        self._interpolations: list[str] = []
        self._has_side: list[list[bool]] = []
        self._signal = _ProcessEffects()
        self._backgrounds = {name: _ProcessEffects() for name in measurement.backgrounds}

    def _new_parameters(
        self,
        name: str,
        interpolation: str,
        count: int = 1,
        free: bool = False,
        sides: tuple[str, ...] = (),
    ) -> int:
        """Add `count` parameters, and return the number of the first."""
        first = len(self._free)
        self._spans[name] = slice(first, first + count)
        self._free += [free] * count
        self._interpolations += [interpolation] * count
        self._has_side += [["up" in sides, "down" in sides]] * count
        return first

    def _interpolated(self, interpolation: str) -> Mask:
        """Mark the parameters that have this interpolation."""
        return np.array([kind == interpolation for kind in self._interpolations], bool)

    def add_background(self, name: str) -> None:
        """Add the parameter of a background's normalisation. A free one multiplies by 1 + θ."""
        background = self._measurement.backgrounds[name]
        up = np.ones(len(self._used))
        if background.free:
            interpolation = "linear"
        else:
            interpolation = background.interpolation or "linear"
            up = up * background.uncertainty
        parameter = self._new_parameters(name, interpolation, free=background.free)
        down = mirrored(up, interpolation)
        self._add_relative(parameter, ParameterEffect(name, up, down, relative=True))

    def add_source(self, name: str, source: Source) -> None:
        """Add a systematic's parameter, or one for each mode if it is an ensemble."""
        count = 1 if source.mode_weights is None else len(source.mode_weights)
        first = self._new_parameters(name, source.interpolation, count, sides=source.given_sides)
        for effect in source.effects(self._measurement):
            if effect.relative:
                self._add_relative(first + effect.parameter, effect)
            elif effect.up.any() or effect.down.any():
                self._add_absolute(first + effect.parameter, effect)

    def _add_absolute(self, parameter: int, effect: ParameterEffect) -> None:
        up, down = effect.up, effect.down
        if effect.process is None:
            reduced = self._selection.reduced
            self._signal.added.append((parameter, reduced(up).T, reduced(down).T))
        else:
            # A background that only a variation has is part of the offset.
            name = effect.process if effect.process in self._backgrounds else OFFSET
            effects = self._backgrounds.setdefault(name, _ProcessEffects())
            effects.added.append((parameter, up[None, self._used], down[None, self._used]))

    def _add_relative(self, parameter: int, effect: ParameterEffect) -> None:
        effects = self._signal if effect.process is None else self._backgrounds.get(effect.process)
        if effects is not None:
            effects.relative.append((parameter, effect.up[self._used], effect.down[self._used]))

    def _template(self, nominal: Array, effects: _ProcessEffects) -> Template:
        """Return a process's template. `nominal` is [truth, reco] for the signal, or [1, reco]."""
        n_reco = nominal.shape[1]
        adding = np.unique([parameter for parameter, _, _ in effects.added]).astype(int)
        odd, even = np.zeros((2, len(nominal), len(adding), n_reco))
        for parameter, up, down in effects.added:
            place = np.searchsorted(adding, parameter)
            odd[:, place] += (up - down) / 2
            even[:, place] += (up + down) / 2
        scaling = np.array([parameter for parameter, _, _ in effects.relative], int)
        ups = floats([up for _, up, _ in effects.relative]).reshape(-1, n_reco)
        downs = floats([down for _, _, down in effects.relative]).reshape(-1, n_reco)
        smooth, quadratic = self._interpolated("histfactory"), self._interpolated("quadratic")
        factors = Factors(scaling, ups, downs, smooth[scaling], quadratic[scaling])
        return Template(np.ascontiguousarray(nominal), adding, odd, even, factors)

    def morphing(self) -> Morphing:
        measurement, used = self._measurement, self._used
        nominal = {name: b.values[used] for name, b in measurement.backgrounds.items()}
        response = self._selection.reduced(measurement.folding)
        return Morphing(
            spans=self._spans,
            free=np.array(self._free, bool),
            smooth=self._interpolated("histfactory"),
            quadratic=self._interpolated("quadratic"),
            has_side=np.array(self._has_side, bool).reshape(-1, 2),
            signal=self._template(response.T, self._signal),
            backgrounds={
                name: self._template(nominal.get(name, np.zeros(used.sum()))[None], effects)
                for name, effects in self._backgrounds.items()
            },
        )
