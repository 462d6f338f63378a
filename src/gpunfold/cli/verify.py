"""gpunfold verify."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import chdir
from pathlib import Path
from typing import Any

import numpy as np

from gpunfold import limits
from gpunfold.analysis.provenance import versions
from gpunfold.arrays import Array, deviations, floats, outer
from gpunfold.cli.archive import CONFIG, all_sources
from gpunfold.config.load import parse_config
from gpunfold.errors import InputError, located
from gpunfold.formats.archive_file import is_contained, unpack
from gpunfold.formats.artefacts import load_arrays, load_json
from gpunfold.formats.text import read_text
from gpunfold.formats.yaml_text import parse_yaml
from gpunfold.pipeline.code import ROOT
from gpunfold.pipeline.job import RESULTS
from gpunfold.pipeline.plan import Plan
from gpunfold.pipeline.session import hand_over

_ARCHIVED = "archived"
_COMPARED = ("unfold", "validate", "compare", "sweep")


def verify(path: Path, tolerance: float, cores: str) -> int:
    """All happens in a scratch folder within the current one, which is then removed."""
    with (
        tempfile.TemporaryDirectory(prefix="gpunfold-verify-", dir=".") as scratch,
        located(str(path)),
    ):
        manifest = unpack(path, Path(scratch))
        print(f"All {len(manifest['members'])} checksums match.")
        for name, now in versions().items():
            if (then := manifest["versions"].get(name, now)) != now:
                print(f"note: archived with {name} {then}, rerun with {now}.")
        if manifest["omitted"]:
            print(
                f"note: {len(manifest['omitted'])} event file(s) are rerun from their histograms."
            )
        with chdir(scratch):
            plan = _rerun(manifest, cores)
            differences = {
                f"{name}, {what}": size
                for name, jobs in plan.analyses.items()
                for what, size in _differences(name, jobs)
            }
    where = max(differences, key=lambda key: differences[key])
    print(f"The largest difference is {differences[where]:.2g} of the error ({where}).")
    if differences[where] > tolerance:
        raise InputError(f"{path} does not reproduce within the tolerance of {tolerance:g}.")
    print(f"{path} reproduces.")
    return 0


def _rerun(manifest: dict[str, Any], cores: str) -> Plan:
    if CONFIG not in manifest["members"] or not Path(RESULTS).is_dir():
        raise InputError(f"It lacks {CONFIG} or {RESULTS}/.")
    # Snakemake takes settings from some files in its working folder, so only data may be there.
    for name in manifest["members"]:
        if name != CONFIG and not name.startswith(("inputs/", f"{RESULTS}/")):
            raise InputError(f"The member {name} has no place in an archive.")
    Path(_ARCHIVED).mkdir()
    Path(RESULTS).rename(Path(_ARCHIVED, RESULTS))
    raw = parse_yaml(read_text(Path(CONFIG))[0], limits.MAX_CONFIG_VALUES)[0]
    project = parse_config(raw, Path(), absent=list(manifest["omitted"]))
    named = [f for study in project.studies.values() for s in all_sources(study) for f in s.source]
    for name in (*named, *map(str, manifest["binned"].values())):
        if not is_contained(name):
            raise InputError(f"Its config names {name}, which is outside the archive.")
    binned = {role: f"{_ARCHIVED}/{name}" for role, name in manifest["binned"].items()}
    plan = Plan(project.studies, binned)
    targets = [
        job.output
        for (stage, node), job in plan.jobs.items()
        if stage in _COMPARED and "/" not in node
    ]
    handover = hand_over(project, plan, list(manifest["omitted"]))
    command = [sys.executable, "-m", "snakemake", *targets, "--configfile", str(handover)]
    command += ["--snakefile", str(ROOT / "Snakefile"), "--cores", cores]
    caches = dict.fromkeys(
        ("XDG_CACHE_HOME", "XDG_STATE_HOME", "XDG_DATA_HOME", "TMPDIR"), str(Path.cwd())
    )
    print(f"Rerunning {len(project.studies)} analysis(es) from the archive alone.", flush=True)
    done = subprocess.run(
        command, env=os.environ | caches, capture_output=True, text=True, check=False
    )
    if done.returncode:
        errors = [line for line in done.stderr.splitlines() if line.startswith("error:")]
        raise InputError("The rerun failed:\n" + ("\n".join(errors) or done.stderr[-2000:]))
    return plan


def _largest(old: Any, new: Any, error: Any) -> float:
    old, new = floats(old), floats(new)
    if old.shape != new.shape or (np.isnan(old) != np.isnan(new)).any():
        return float("inf")
    floor = 1e-12 * np.abs(old) + 1e-300
    return float(np.nanmax(np.abs(new - old) / np.fmax(floats(error), floor), initial=0))


def _differences(name: str, jobs: dict[str, Any]) -> Iterator[tuple[str, float]]:
    def both(stage: str) -> list[dict[str, Any]]:
        paths = (Path(_ARCHIVED, jobs[stage].output), Path(jobs[stage].output))
        return [load_arrays(p) if p.suffix == ".npz" else load_json(p) for p in paths]

    old, new = both("unfold")
    errors: Array = deviations(old["covariance"])
    yield "values", _largest(old["values"], new["values"], errors)
    yield "covariance", _largest(old["covariance"], new["covariance"], outer(errors, errors))
    # The table is what people quote, so it is compared too.
    tables = [
        np.loadtxt(Path(top, RESULTS, name, "unfolded.csv"), delimiter=",", skiprows=1, ndmin=2)
        for top in (_ARCHIVED, "")
    ]
    yield "unfolded.csv", _largest(tables[0], tables[1], errors[:, None])
    old, new = (document["coverage"] for document in both("validate"))
    for truth, study in old.items():
        bias = new.get(truth, {}).get("bias", [])
        yield f"bias on the {truth} toys", _largest(study["bias"], bias, study["interval_width"])
    if "compare" in jobs:
        old, new = (document["estimates"] for document in both("compare"))
        for label, estimate in old.items():
            error = (floats(estimate["upper"]) - floats(estimate["lower"])) / 2
            yield label, _largest(estimate["values"], new.get(label, {}).get("values", []), error)
    if "sweep" in jobs:
        for index, rows in enumerate(zip(*(d["rows"] for d in both("sweep")), strict=False)):
            what = f"sweep row {index}"
            if any("folder" not in row for row in rows):
                yield what, 0.0 if rows[0]["status"] == rows[1]["status"] else float("inf")
                continue
            old, new = (
                load_arrays(Path(top, RESULTS, name, row["folder"], "unfolded.npz"))
                for top, row in zip((_ARCHIVED, ""), rows, strict=True)
            )
            yield what, _largest(old["values"], new["values"], deviations(old["covariance"]))
