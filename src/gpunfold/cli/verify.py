"""gpunfold verify."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from contextlib import chdir
from pathlib import Path
from typing import Any

from gpunfold.basics import limits
from gpunfold.cli.archive import CONFIG, all_sources
from gpunfold.config.load import Project, parse_config
from gpunfold.config.sections.derived import needed_by
from gpunfold.errors import InputError, located
from gpunfold.formats.files.text import read_text
from gpunfold.formats.files.yaml_text import parse_yaml
from gpunfold.pipeline.handover import hand_over
from gpunfold.pipeline.installation import SNAKEFILE
from gpunfold.pipeline.planning.job import RESULTS
from gpunfold.storage.archive_file import is_contained, unpack
from gpunfold.storage.differences import (
    Difference,
    compared_files,
    derived_differences,
    differences,
)
from gpunfold.storage.provenance import versions
from gpunfold.storage.releases import RESULT, Correction, corrections_since, defaults_of

_ARCHIVED = "archived"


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
            project, old, new = _rerun(manifest, cores), Path(_ARCHIVED, RESULTS), Path(RESULTS)
            found = [
                difference
                for name, study in project.studies.items()
                for difference in differences(study, old / name, new / name)
            ]
            for name in project.derived:
                first = project.studies[needed_by(name, project.derived)[0]]
                found += derived_differences(first, old / name, new / name)
    print(f"{path} {_conclusion(path, manifest, found, tolerance)}.")
    return 0


def _conclusion(
    path: Path, manifest: dict[str, Any], found: Sequence[Difference], tolerance: float
) -> str:
    """Names the corrections that can explain a difference. Only a changed result is a failure."""
    corrected: dict[Correction, list[Difference]] = {}
    rest = []
    for difference in found:
        causes = corrections_since(manifest, difference.study, difference.part, difference.warnings)
        if difference.size <= tolerance or not causes:
            rest.append(difference)
            continue
        # A correction of the result explains the other parts only if it changed that result.
        for cause in [c for c in causes if c.changes == difference.part] or causes:
            corrected.setdefault(cause, []).append(difference)
    for correction, changed in corrected.items():
        print(f"correction: {correction.name}. {correction.text}")
        for name in dict.fromkeys(difference.analysis for difference in changed):
            print(f"  Up to {_largest([d for d in changed if d.analysis == name])}.")
    if rest:
        print(f"The largest {'other ' * bool(corrected)}difference is {_largest(rest)}.")
    if any(difference.size > tolerance for difference in rest):
        raise InputError(f"{path} does not reproduce within the tolerance of {tolerance:g}.")
    if names := [c.name for c, ds in corrected.items() if any(d.part == RESULT for d in ds)]:
        raise InputError(
            f"The result in {path} has changed. It was made before the correction of: "
            f"{'; '.join(names)}. Run its config again for the corrected result."
        )
    return "reproduces, apart from the corrected cross-checks above" if corrected else "reproduces"


def _largest(found: Sequence[Difference]) -> str:
    worst = max(found, key=lambda difference: difference.size)
    return f"{worst.size:.2g} of the error ({worst.analysis}, {worst.what})"


def _rerun(manifest: dict[str, Any], cores: str) -> Project:
    if CONFIG not in manifest["members"] or not Path(RESULTS).is_dir():
        raise InputError(f"It lacks {CONFIG} or {RESULTS}/.")
    # Snakemake takes settings from some files in its working folder, so only data may be there.
    for name in manifest["members"]:
        if name != CONFIG and not name.startswith(("inputs/", f"{RESULTS}/")):
            raise InputError(f"The member {name} has no place in an archive.")
    Path(_ARCHIVED).mkdir()
    Path(RESULTS).rename(Path(_ARCHIVED, RESULTS))
    raw = parse_yaml(read_text(Path(CONFIG))[0], limits.MAX_CONFIG_VALUES)[0]
    absent, defaults = list(manifest["omitted"]), defaults_of(manifest)
    project = parse_config(raw, Path(), absent=absent, defaults=defaults)
    named = [f for study in project.studies.values() for s in all_sources(study) for f in s.source]
    for name in (*named, *map(str, manifest["binned"].values())):
        if not is_contained(name):
            raise InputError(f"Its config names {name}, which is outside the archive.")
    binned = {role: f"{_ARCHIVED}/{name}" for role, name in manifest["binned"].items()}
    targets = [
        f"{RESULTS}/{name}/{file}"
        for name, study in project.studies.items()
        for file in compared_files(study)
    ]
    targets += [f"{RESULTS}/{name}/derived.npz" for name in project.derived]
    handover = hand_over(project, absent, binned, defaults)
    command = [sys.executable, "-m", "snakemake", *targets, "--configfile", str(handover)]
    command += ["--snakefile", SNAKEFILE, "--cores", cores]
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
    return project
