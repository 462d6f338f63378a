"""How a config reaches the Snakefile: from `gpunfold run`, files, or a parent workflow."""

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

WORKSPACE = Path(".snakemake", "gpunfold")
_HANDOVER = "gpunfold_handover"


def hand_over(
    project: Project,
    absent: Collection[str] = (),
    binned: Mapping[str, str] | None = None,
    defaults: Mapping[str, Any] | None = None,
) -> Path:
    """Write the validated config as plain JSON, which Snakemake's own loader cannot misread.

    Cluster jobs read it too, so editing the config during a run does not affect them.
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
    """The project, and the artefacts that stand in for its readers.

    `config` is what Snakemake has read. Its loader changes some values and lets duplicate keys
    pass, so `files` are read again.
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
