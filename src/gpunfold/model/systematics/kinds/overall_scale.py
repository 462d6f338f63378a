"""An uncertainty on the size of the whole signal, such as that of the luminosity."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from gpunfold.model.measurement import Measurement, ParameterEffect, Source


@dataclass(frozen=True, eq=False)
class OverallScale(Source):
    """The signal of all channels is multiplied by 1 + `size` θ.

    The truth can make up for any such factor, so no data constrain it and no fit has it. It moves
    the result by −`size` times itself.
    """

    size: float
    data_constrain_it: ClassVar[bool] = False

    def effects(self, onto: Measurement) -> Iterator[ParameterEffect]:
        change = np.full(onto.n_reco, self.size)
        yield ParameterEffect(None, change, -change, relative=True)
