"""Local structure that the data clearly show, and that the simulation lacks."""

from dataclasses import dataclass

import numpy as np

from gpunfold.basics.arrays import Array, Indices, Mask
from gpunfold.gp.local.shapes import BUMP, STEP, Shapes
from gpunfold.gp.local.weighing import CLEAR_LOG_ODDS, BestShape
from gpunfold.system.fit import Feature

# The most shapes that a toy keeps. Each costs further rounds of the fit.
_MOST_SHAPES = 3
# A step is reported as reaching at least this far to each side, in units of the range, since its
# place is searched no more finely.
_LEAST_STEP_REACH = 0.01


@dataclass(frozen=True)
class _KeptShape:
    """One toy's entry of a `BestShape`, at the time that it was kept."""

    index: int
    height: float
    significance: float
    log_odds: float


class Structures:
    """The local shapes that each toy has clearly shown, in the order of their discovery."""

    def __init__(self, shapes: Shapes | None, toys: int) -> None:
        self._shapes = shapes
        self.kept: list[list[_KeptShape]] = [[] for _ in range(toys)]

    def keep(self, toys: Indices, best: BestShape, converged: Mask) -> Mask:
        """Keep each converged toy's best shape if it is clear and new. Return which gained one."""
        gained: Mask = converged & (best.log_odds > CLEAR_LOG_ODDS)
        for row in np.flatnonzero(gained):
            kept = self.kept[toys[row]]
            is_new = all(shape.index != best.index[row] for shape in kept)
            gained[row] = is_new and len(kept) < _MOST_SHAPES
            if gained[row]:
                fields = (best.index, best.height, best.significance, best.log_odds)
                kept.append(_KeptShape(*(field[row].item() for field in fields)))
        return gained

    def replace_toy(self, toy: int, alone: "Structures") -> None:
        """Overwrite one toy's shapes with those from a fit of it `alone`."""
        self.kept[toy] = alone.kept[0]

    def but_the_last(self) -> "Structures":
        """Return a copy without each toy's latest shape."""
        fewer = Structures(self._shapes, 0)
        fewer.kept = [kept[:-1] for kept in self.kept]
        return fewer

    def any_in(self, toys: Indices) -> Mask:
        """Return which of these toys have a shape."""
        return np.array([bool(self.kept[toy]) for toy in toys])

    def added_to(self, fixed: Array, toys: Indices) -> Array:
        """Return these toys' factor `fixed`, which all priors share, with the kept shapes.

        `fixed` is [bin, column], or [toy, bin, column] for these toys. If any of these toys has a
        shape, the result has an axis of toys, and is padded with zeros.
        """
        if self._shapes is None or not self.any_in(toys).any():
            return fixed
        factors = []
        for toy, own in zip(
            toys, np.broadcast_to(fixed, (len(toys), *fixed.shape[-2:])), strict=True
        ):
            kept = self.kept[toy]
            freed = self._shapes.freed(np.array([shape.index for shape in kept], int))
            scaled = (shape.height * rows.T for shape, rows in zip(kept, freed, strict=True))
            factors.append(np.hstack([own, *scaled]))
        width = max(factor.shape[1] for factor in factors)
        return np.array(
            [np.pad(factor, [(0, 0), (0, width - factor.shape[1])]) for factor in factors]
        )

    def features(self, toy: int) -> tuple[Feature, ...]:
        """Return a toy's shapes as they are reported to the user.

        A shape that touches an earlier one is left out, since it only corrects that one's form.
        """
        apart: list[Feature] = []
        for new in map(self._feature, self.kept[toy]):
            if not any(_touch(new, old) for old in apart):
                apart.append(new)
        return tuple(apart)

    def _feature(self, kept: _KeptShape) -> Feature:
        """Describe a shape in the axes' units. It spans every axis that it does not depend on."""
        assert self._shapes is not None
        shapes, shape = self._shapes, self._shapes.shapes[kept.index]
        kind, reach = shape.kind, shape.width
        if shape.kind == BUMP:
            kind = "peak" if kept.height > 0 else "dip"
        elif shape.kind == STEP:
            reach = max(reach, _LEAST_STEP_REACH)
        ends = [(shapes.on_axis(axis, 0), shapes.on_axis(axis, 1)) for axis in range(shapes.n_axes)]
        for axis, centre in zip(shape.axes, shape.centres, strict=True):
            ends[axis] = shapes.on_axis(axis, centre - reach), shapes.on_axis(axis, centre + reach)
        low, high = zip(*ends, strict=True)
        return Feature(kind, low, high, kept.significance, kept.log_odds / np.log(10))


def _touch(first: Feature, second: Feature) -> bool:
    """Return whether two features are within half the narrower one's width, on every axis."""
    low, high = np.array([[first.low, second.low], [first.high, second.high]])
    gaps = low.max(axis=0) - high.min(axis=0)
    return bool((gaps <= (high - low).min(axis=0) / 2).all())
