"""Read a batch of variations, or one ensemble."""

import shutil
from dataclasses import replace
from pathlib import Path
from typing import Any

from gpunfold.basics.progress import Progress
from gpunfold.config.sections.binning import Binnings, Flow
from gpunfold.config.sections.inputs import setup_of
from gpunfold.config.sections.systematics import SystematicSettings
from gpunfold.errors import located
from gpunfold.formats.files.atomic import replacing
from gpunfold.formats.files.open_files import keeping_files_open
from gpunfold.pipeline.engine.runner import JobContext, run
from gpunfold.reading.variations import VariedReading, read_variations
from gpunfold.storage.artefacts import writing
from gpunfold.storage.ensembles import add_universe, pack_ensemble
from gpunfold.storage.measurements import load_stand_in, pack_varied

_OVERRULED = "It changes the data or the reference, so it is refitted, not marginalised."


def _read_sides(job: JobContext, binning: Binnings, flow: Flow) -> None:
    sides = {(side["name"], side["direction"]): side for side in job.settings["sides"]}
    found = {
        key: load_stand_in(Path(side["binned"]), *key, nominal=job.input("response"))
        for key, side in sides.items()
        if "binned" in side
    }
    if wanted := {k: setup_of(side["inputs"]) for k, side in sides.items() if k not in found}:
        smoothed = [side["name"] for side in sides.values() if side["smooth"]]
        found |= read_variations(
            setup_of(job.settings["nominal"]), wanted, binning, flow, smoothed, job.stored_sums
        )
    packed: dict[str, dict[str, Any]] = {}
    for (name, direction), varied in sorted(found.items(), reverse=True):
        if sides[name, direction]["overruled"] and _OVERRULED not in varied.remarks:
            varied = replace(varied, remarks=(*varied.remarks, _OVERRULED))
        packed.setdefault(name, {})[direction] = pack_varied(varied)
    job.save({"variations": packed})


def _read_ensemble(job: JobContext, binning: Binnings, flow: Flow) -> None:
    given, marginalise = job.settings["ensemble"], job.settings["marginalise"]
    name, options = given["name"], SystematicSettings(**given["options"])
    setups = [setup_of(plain) for plain in given["universes"]]
    with keeping_files_open(), writing(job.paths["output"][0]) as writer:
        reading = VariedReading(
            setup_of(job.settings["nominal"]), setups, binning, flow, job.stored_sums
        )
        if setups:
            finder = reading.finder(options, len(setups))
            with Progress(f"Reading {name}", "universes", len(setups)) as progress:
                for number, universe in enumerate(reading.universes(name, options, setups)):
                    finder.add(universe)
                    add_universe(writer, number, universe)
                    progress.advance(1)
            with located(f"systematics.{name}"):
                ensemble = finder.ensemble((), marginalise, options.bootstrap)
        else:
            ensemble = reading.covariance(name, options, marginalise)
        remarks = [_OVERRULED] * (given["overruled"] > options.bootstrap)
        ensemble = replace(ensemble, remarks=(*ensemble.remarks, *remarks))
        writer.finish({"variations": {}, "ensembles": {name: pack_ensemble(ensemble, len(setups))}})


def main(job: JobContext) -> None:
    settings = job.settings
    binning, flow = Binnings(**settings["binning"]), Flow(**settings["flow"])
    if "ensemble" not in settings:
        _read_sides(job, binning, flow)
    elif "binned" in settings["ensemble"]:  # an archive holds this in place of large event files
        with replacing(job.paths["output"][0]) as partial:
            shutil.copyfile(settings["ensemble"]["binned"], partial)
    else:
        _read_ensemble(job, binning, flow)


if __name__ == "__main__":
    run(main)
