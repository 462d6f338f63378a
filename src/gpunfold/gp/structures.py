"""Local structure that the data clearly show, and that the simulation lacks."""

from dataclasses import dataclass

import numpy as np

from gpunfold.basics.arrays import Array, Indices, Mask
from gpunfold.gp.evidence import CLEAR_LOG_ODDS
from gpunfold.gp.local.shapes import BUMP, STEP, Shapes
from gpunfold.gp.local.weighing import BestShape
from gpunfold.system.fit import Feature

_MOST = 3


@dataclass(frozen=True)
class _Found:
    index: int
    height: float
    significance: float
    log_odds: float


class Structures:
    """Those of each toy."""

    def __init__(self, shapes: Shapes | None, toys: int) -> None:
        self._shapes = shapes
        self.found: list[list[_Found]] = [[] for _ in range(toys)]

    def keep(self, toys: Indices, best: BestShape, converged: Mask) -> Mask:
        """Returns which of these toys have gained one."""
        gained: Mask = converged & (best.log_odds > CLEAR_LOG_ODDS)
        for row in np.flatnonzero(gained):
            found = self.found[toys[row]]
            gained[row] = len(found) < _MOST and all(f.index != best.index[row] for f in found)
            if gained[row]:
                parts = (best.index, best.height, best.significance, best.log_odds)
                found.append(_Found(*(part[row].item() for part in parts)))
        return gained

    def replace_toy(self, toy: int, alone: "Structures") -> None:
        self.found[toy] = alone.found[0]

    def but_the_last(self) -> "Structures":
        fewer = Structures(self._shapes, 0)
        fewer.found = [own[:-1] for own in self.found]
        return fewer

    def any_in(self, toys: Indices) -> Mask:
        return np.array([bool(self.found[toy]) for toy in toys])

    def added_to(self, fixed: Array, toys: Indices) -> Array:
        """The prior's factor that all candidates share; for each toy, if any has a structure."""
        if self._shapes is None or not self.any_in(toys).any():
            return fixed
        own = []
        for toy in toys:
            found = self.found[toy]
            freed = self._shapes.freed(np.array([f.index for f in found], int))
            scaled = (f.height * columns.T for f, columns in zip(found, freed, strict=True))
            own.append(np.hstack([fixed, *scaled]))
        width = max(factor.shape[1] for factor in own)
        return np.array([np.pad(factor, [(0, 0), (0, width - factor.shape[1])]) for factor in own])

    def features(self, toy: int) -> tuple[Feature, ...]:
        """A shape that touches an earlier one only corrects its form."""
        apart: list[Feature] = []
        for new in map(self._feature, self.found[toy]):
            if not any(_touch(new, old) for old in apart):
                apart.append(new)
        return tuple(apart)

    def _feature(self, found: _Found) -> Feature:
        assert self._shapes is not None
        shapes, shape = self._shapes, self._shapes.shapes[found.index]
        kind = {BUMP: "peak" if found.height > 0 else "dip"}.get(shape.kind, shape.kind)
        reach = max(shape.width, 0.01 if shape.kind == STEP else 0)
        ends = {
            axis: (shapes.on_axis(axis, centre - reach), shapes.on_axis(axis, centre + reach))
            for axis, centre in zip(shape.axes, shape.centres, strict=True)
        }
        whole = [
            ends.get(a, (shapes.on_axis(a, 0), shapes.on_axis(a, 1))) for a in range(shapes.n_axes)
        ]
        low, high = zip(*whole, strict=True)
        return Feature(kind, low, high, found.significance, found.log_odds / np.log(10))


def _touch(first: Feature, second: Feature) -> bool:
    low, high = np.array([[first.low, second.low], [first.high, second.high]])
    return bool((low.max(axis=0) - high.min(axis=0) <= (high - low).min(axis=0) / 2).all())
