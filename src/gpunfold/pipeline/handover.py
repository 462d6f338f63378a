"""Passing a config to the Snakefile: from `gpunfold run`, from files, or from a parent workflow."""

import json
import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from gpunfold.config.load import Project, load_config, parse_config
from gpunfold.config.merging import from_snakemake, overrides_in
from gpunfold.errors import located
from gpunfold.pipeline.engine.receipts import canonical, digest
from gpunfold.pipeline.installation import ROOT

# The folder of the configs that are handed over, and of the jobs' settings files.
WORKSPACE = Path(".snakemake", "gpunfold")
# The only key of a config that is handed over.
_HANDOVER = "gpunfold_handover"


def hand_over(
    project: Project,
    absent: Collection[str] = (),
    binned: Mapping[str, str] | None = None,
    defaults: Mapping[str, Any] | None = None,
) -> Path:
    """Write the validated config as JSON, which Snakemake cannot misread, and return the path.

    Cluster jobs read that file too, so editing the config during a run does not affect them.
    The other arguments serve the rerun of an archive: the files that it omits, the artefacts that
    stand in for them (see `Plan`), and the defaults of its release.
    """
    content = canonical(
        {
            "config": project.raw,
            "folder": os.path.relpath(project.folder.resolve()),
            "absent": sorted(absent),
            "binned": binned or {},
            "defaults": defaults,
        }
    )
    path = (WORKSPACE / f"{digest(content)[:16]}.json").resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps({_HANDOVER: content}), encoding="utf-8")
    return path


def open_project(
    config: Mapping[str, Any], files: Sequence[Path], embedded: bool
) -> tuple[Project, dict[str, str]]:
    """Return the project, and the artefacts that stand in for omitted files (see `Plan`).

    `config` is what Snakemake has read. Its loader changes some values and lets duplicate keys
    pass, so the config `files` are read again. `embedded` says that the pipeline is a module of
    another workflow.
    """
    if embedded:
        with located("The config of the gpunfold module"):
            return parse_config(from_snakemake(config), Path(), pending=True), {}
    if _HANDOVER in config:
        given = json.loads(config[_HANDOVER])
        project = parse_config(
            given["config"],
            Path(given["folder"]),
            absent=given["absent"],
            defaults=given["defaults"],
        )
        return project, given["binned"]
    paths = list(map(Path, files))
    # Snakemake would merge a default config into the user's, so it is loaded only in their absence.
    chosen = paths or [ROOT / "config.yaml"]
    return load_config(*chosen, overrides=overrides_in(config, paths)), {}
