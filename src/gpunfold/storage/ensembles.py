"""Ensembles in an artefact.

An ensemble is a systematic source given as a covariance, or as *universes*: many varied copies of
the inputs. Universes are written and read one at a time, to save memory.
"""

import json
import weakref
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from gpunfold.basics.findings import restored
from gpunfold.model.measurement import Measurement, Side
from gpunfold.model.systematics.kinds.ensemble import Ensemble, EnsembleKind, EnsembleModes
from gpunfold.storage.artefacts import ArtefactWriter, with_arrays, without_arrays
from gpunfold.storage.fields import stored_fields
from gpunfold.storage.measurements import pack_side, unpack_side


def add_universe(writer: ArtefactWriter, number: int, universe: Side) -> None:
    """Write a universe as one member of the npz file: a line of JSON, then the bytes of its arrays.

    As members of their own, its many small arrays would each cost more time than their content.
    """
    arrays: dict[str, Any] = {}
    text = json.dumps(without_arrays(pack_side(universe), "", arrays))
    layout = [[name, array.dtype.str, array.shape] for name, array in arrays.items()]
    header = json.dumps([text, layout]).encode()
    parts = [header, b"\n", *(array.tobytes() for array in arrays.values())]
    writer.add(f"universe.{number}", np.frombuffer(b"".join(parts), np.uint8))


class StoredUniverses(Sequence[Side]):
    """The universes that `add_universe` wrote to an artefact. Each is read when it is asked for."""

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
        # Indexing a range resolves a negative number, and raises the IndexError that ends a loop.
        index = range(self._count)[number]
        header, _, body = self._file[f"universe.{index}"].tobytes().partition(b"\n")
        text, layout = json.loads(header)
        arrays = {}
        offset = 0
        for name, dtype, shape in layout:
            flat = np.frombuffer(body, dtype, int(np.prod(shape)), offset)
            arrays[name] = flat.reshape(shape).copy()
            offset += flat.nbytes
        return unpack_side(with_arrays(text, arrays))


def pack_ensemble(ensemble: Ensemble, universes: int) -> dict[str, Any]:
    """Pack an ensemble without its universes. `add_universe` must have written that many."""
    return {
        "nominal": None,
        "modes": stored_fields(ensemble.modes),
        "universes": universes,
        "about_mean": ensemble.about_mean,
        "marginalise": ensemble.marginalise,
        "bootstrap": ensemble.kind == "bootstrap",
        "changes_data": ensemble.changes_data,
        "remarks": ensemble.remarks,
    }


def unpack_ensemble(content: Mapping[str, Any], nominal: Measurement, path: Path) -> Ensemble:
    """Return the ensemble about `nominal`. Its universes stay in the artefact at `path`."""
    kind: EnsembleKind
    if content["bootstrap"]:
        kind = "bootstrap"
    elif content["universes"]:
        kind = "universes"
    else:
        kind = "covariance"
    return Ensemble(
        kind,
        nominal,
        EnsembleModes(**content["modes"]),
        StoredUniverses(path, content["universes"]),
        about_mean=content["about_mean"],
        marginalise=content["marginalise"],
        changes_data=content["changes_data"],
        remarks=restored(content["remarks"]),
    )
