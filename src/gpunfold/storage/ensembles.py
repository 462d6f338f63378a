"""Ensembles in an artefact. Universes are written and read one at a time."""

import json
import weakref
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from gpunfold.model.measurement import Measurement, Side
from gpunfold.model.systematics.kinds.ensemble import Ensemble, EnsembleKind, EnsembleModes
from gpunfold.storage.artefacts import ArtefactWriter, with_arrays, without_arrays
from gpunfold.storage.fields import stored_fields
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
    kind: EnsembleKind = "universes" if content["universes"] else "covariance"
    return Ensemble(
        "bootstrap" if content["bootstrap"] else kind,
        nominal,
        EnsembleModes(**content["modes"]),
        StoredUniverses(path, content["universes"]),
        about_mean=content["about_mean"],
        marginalise=content["marginalise"],
        changes_data=content["changes_data"],
        remarks=tuple(content["remarks"]),
    )
