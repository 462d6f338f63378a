"""Read a batch of variations, or one ensemble."""

import shutil

from gpunfold.formats.files.atomic import replacing
from gpunfold.pipeline.engine.runner import JobContext, run
from gpunfold.pipeline.planning.settings import VariationsSettings
from gpunfold.pipeline.variations import store_ensemble, store_sides


def main(job: JobContext[VariationsSettings]) -> None:
    ensemble = job.settings.get("ensemble")
    if ensemble is None:
        store_sides(job)
    elif "binned" in ensemble:  # an archive holds this in place of large event files
        with replacing(job.paths["output"][0]) as partial:
            shutil.copyfile(ensemble["binned"], partial)
    else:
        store_ensemble(job, ensemble)


if __name__ == "__main__":
    run(main)
