"""Ensembles in an artefact. Universes are written and read one at a time."""

import json
import weakref
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from gpunfold.model.measurement import Measurement
from gpunfold.model.sources import Ensemble, EnsembleModes, Side
from gpunfold.storage.artefacts import ArtefactWriter, with_arrays, without_arrays
from gpunfold.storage.measurements import pack_varied, unpack_varied


def add_universe(writer: ArtefactWriter, number: int, universe: Side) -> None:
    """As one member: its many small arrays would each take longer than their content does."""
    arrays: dict[str, Any] = {}
    text = json.dumps(without_arrays(pack_varied(universe), "", arrays))
    layout = [[name, array.dtype.str, array.shape] for name, array in arrays.items()]
    parts = [json.dumps([text, layout]).encode(), b"\n", *(a.tobytes() for a in arrays.values())]
    writer.add(f"universe.{number}", np.frombuffer(b"".join(parts), np.uint8))


class StoredUniverses(Sequence[Side]):
    def __init__(self, path: Path, count: int) -> None:
        self._path, self._count = path, count

    def __len__(self) -> int:
        return self._count

    @cached_property
    def _file(self) -> Any:
        file = np.load(self._path, allow_pickle=False)
        weakref.finalize(self, file.close)
        return file

    def __getitem__(self, number: Any) -> Any:
        head, _, body = (
            self._file[f"universe.{range(self._count)[number]}"].tobytes().partition(b"\n")
        )
        (text, layout), arrays, start = json.loads(head), {}, 0
        for name, kind, shape in layout:
            flat = np.frombuffer(body, kind, int(np.prod(shape)), start)
            arrays[name], start = flat.reshape(shape).copy(), start + flat.nbytes
        return unpack_varied(with_arrays(text, arrays))


def pack_ensemble(ensemble: Ensemble, universes: int) -> dict[str, Any]:
    """The artefact must hold that many `universes`."""
    return vars(ensemble) | {"nominal": None, "modes": vars(ensemble.modes), "universes": universes}


def unpack_ensemble(content: Mapping[str, Any], nominal: Measurement, path: Path) -> Ensemble:
    own = {
        "nominal": nominal,
        "modes": EnsembleModes(**content["modes"]),
        "universes": StoredUniverses(path, content["universes"]),
        "remarks": tuple(content["remarks"]),
    }
    return Ensemble(**{**content, **own})
