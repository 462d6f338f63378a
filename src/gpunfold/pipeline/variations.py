"""The work of a `variations` job: reading sources from the user's files into an artefact."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from gpunfold.basics.progress import Progress
from gpunfold.config.sections.binning import Binnings, Flow
from gpunfold.config.sections.inputs import setup_of
from gpunfold.config.sections.systematics import SystematicSettings
from gpunfold.formats.files.open_files import keeping_files_open
from gpunfold.model.measurement import Side
from gpunfold.model.systematics.varying import OVERRULED
from gpunfold.pipeline.engine.runner import JobContext
from gpunfold.pipeline.planning.settings import EnsembleSettings, VariationsSettings
from gpunfold.reading.analysis import read_variations, reader_of_variations
from gpunfold.storage.artefacts import writing
from gpunfold.storage.ensembles import add_universe, pack_ensemble
from gpunfold.storage.measurements import load_stand_in, pack_side


def _bins(settings: VariationsSettings) -> tuple[Binnings, Flow]:
    return Binnings(**settings["binning"]), Flow(**settings["flow"])


def store_sides(job: JobContext[VariationsSettings]) -> None:
    """Read and store the sides, up and down, of the job's variations."""
    wanted = {(side["name"], side["direction"]): side for side in job.settings["sides"]}
    sides = {
        key: load_stand_in(Path(side["binned"]), *key, nominal=job.input("response"))
        for key, side in wanted.items()
        if "binned" in side
    }
    unread = {key: setup_of(side["inputs"]) for key, side in wanted.items() if key not in sides}
    if unread:
        nominal = setup_of(job.settings["nominal"])
        smoothed = [side["name"] for side in wanted.values() if side["smooth"]]
        sides |= read_variations(nominal, unread, *_bins(job.settings), smoothed, job.stored_sums)
    packed: dict[str, dict[str, Any]] = {}
    for (name, direction), side in sorted(sides.items(), reverse=True):  # "up" comes first
        if wanted[name, direction]["overruled"] and OVERRULED not in side.remarks:
            side = replace(side, remarks=(*side.remarks, OVERRULED))
        packed.setdefault(name, {})[direction] = pack_side(side)
    job.save({"variations": packed})


def store_ensemble(job: JobContext[VariationsSettings], wanted: EnsembleSettings) -> None:
    """Read and store one ensemble. Each universe is written as soon as it is read."""
    name = wanted["name"]
    options = SystematicSettings(**wanted["options"])
    nominal = setup_of(job.settings["nominal"])
    universes = [setup_of(plain) for plain in wanted["universes"]]
    with keeping_files_open(), writing(job.paths["output"][0]) as writer:
        reader = reader_of_variations(nominal, universes, *_bins(job.settings), job.stored_sums)
        with Progress(f"Reading {name}", "universes", len(universes)) as progress:

            def store(number: int, universe: Side) -> None:
                add_universe(writer, number, universe)
                progress.advance(1)

            ensemble = reader.ensemble(name, options, universes, job.settings["marginalise"], store)
        if wanted["overruled"] and not options.bootstrap:
            ensemble = replace(ensemble, remarks=(*ensemble.remarks, OVERRULED))
        packed = pack_ensemble(ensemble, len(universes))
        writer.finish({"variations": {}, "ensembles": {name: packed}})
