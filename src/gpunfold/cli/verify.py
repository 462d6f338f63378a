"""`gpunfold verify`: check an archive, rerun it, and compare the results."""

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
from gpunfold.storage.releases import DERIVED, RESULT, Correction, corrections_since, defaults_of

# The archived results move into this folder, to make way for the rerun's.
_ARCHIVED = "archived"
# How much of the end of its log a failed rerun shows, if the log has no error line: about a screen.
_SHOWN_CHARACTERS = 2000


def verify(path: Path, tolerance: float, cores: str) -> int:
    """Rerun an archive, and raise unless it reproduces within `tolerance`, in units of the error.

    The work happens in a scratch folder within the current one, which is then removed.
    """
    with (
        tempfile.TemporaryDirectory(prefix="gpunfold-verify-", dir=".") as scratch,
        located(str(path)),
    ):
        manifest = unpack(path, Path(scratch))
        print(f"All {len(manifest['members'])} checksums match.")
        for name, installed in versions().items():
            if (archived := manifest["versions"].get(name, installed)) != installed:
                print(f"note: archived with {name} {archived}, rerun with {installed}.")
        if manifest["omitted"]:
            print(
                f"note: {len(manifest['omitted'])} event file(s) are rerun from their histograms."
            )
        with chdir(scratch):
            project = _rerun(manifest, cores)
            compared = _compare_results(project)
    print(f"{path} {_conclusion(path, manifest, compared, tolerance)}.")
    return 0


def _compare_results(project: Project) -> list[Difference]:
    """Return the differences between the archived and the rerun results, however small."""
    old, new = Path(_ARCHIVED, RESULTS), Path(RESULTS)
    compared: list[Difference] = []
    for name, study in project.studies.items():
        compared += differences(study, old / name, new / name)
    for name in project.derived:
        first_study = project.studies[needed_by(name, project.derived)[0]]
        compared += derived_differences(first_study, old / name, new / name)
    return compared


def _conclusion(
    path: Path, manifest: dict[str, Any], compared: Sequence[Difference], tolerance: float
) -> str:
    """Print the largest differences and the corrections that can explain them; return the verdict.

    A difference above the tolerance raises if no correction explains it, or if it is in the
    result itself. A corrected cross-check is no failure.
    """
    corrected, rest = _by_correction(manifest, compared, tolerance)
    for correction, changes in corrected.items():
        _print_correction(correction, changes)
    if rest:
        other = "other " if corrected else ""
        print(f"The largest {other}difference is {_largest(rest)}.")
    if any(difference.size > tolerance for difference in rest):
        raise InputError(f"{path} does not reproduce within the tolerance of {tolerance:g}.")
    result_corrections = [
        correction.name
        for correction, changes in corrected.items()
        if any(difference.part in (RESULT, DERIVED) for difference in changes)
    ]
    if result_corrections:
        raise InputError(
            f"The result in {path} has changed. It was made before the correction of: "
            f"{'; '.join(result_corrections)}. Run its config again for the corrected result."
        )
    return "reproduces, apart from the corrected cross-checks above" if corrected else "reproduces"


def _by_correction(
    manifest: dict[str, Any], compared: Sequence[Difference], tolerance: float
) -> tuple[dict[Correction, list[Difference]], list[Difference]]:
    """Return the differences above the tolerance that each correction can explain, and the rest."""
    corrected: dict[Correction, list[Difference]] = {}
    rest = []
    for difference in compared:
        causes = corrections_since(manifest, difference.study, difference.part, difference.warnings)
        if difference.size <= tolerance or not causes:
            rest.append(difference)
            continue
        # A correction of the result explains the other parts only if it changed that result.
        # So corrections of this very part take precedence.
        direct_causes = [cause for cause in causes if cause.changes == difference.part]
        for cause in direct_causes or causes:
            corrected.setdefault(cause, []).append(difference)
    return corrected, rest


def _print_correction(correction: Correction, changes: Sequence[Difference]) -> None:
    """Print a correction, with the largest difference that it can explain in each analysis."""
    print(f"correction: {correction.name}. {correction.text}")
    for name in dict.fromkeys(difference.analysis for difference in changes):
        in_analysis = [difference for difference in changes if difference.analysis == name]
        print(f"  Up to {_largest(in_analysis)}.")


def _largest(compared: Sequence[Difference]) -> str:
    """Describe the largest difference: its size and where it is."""
    worst = max(compared, key=lambda difference: difference.size)
    return f"{worst.size:.2g} of the error ({worst.analysis}, {worst.what})"


def _rerun(manifest: dict[str, Any], cores: str) -> Project:
    """Rerun the archive that is unpacked in the working folder, and return its project."""
    _check_members(manifest)
    Path(_ARCHIVED).mkdir()
    Path(RESULTS).rename(Path(_ARCHIVED, RESULTS))
    raw = parse_yaml(read_text(Path(CONFIG))[0], limits.MAX_CONFIG_VALUES)[0]
    absent, defaults = list(manifest["omitted"]), defaults_of(manifest)
    project = parse_config(raw, Path(), absent=absent, defaults=defaults)
    _check_contained(project, manifest)
    binned = {role: f"{_ARCHIVED}/{name}" for role, name in manifest["binned"].items()}
    targets = [
        f"{RESULTS}/{name}/{file}"
        for name, study in project.studies.items()
        for file in compared_files(study)
    ]
    targets += [f"{RESULTS}/{name}/derived.npz" for name in project.derived]
    handover = hand_over(project, absent, binned, defaults)
    print(f"Rerunning {len(project.studies)} analysis(es) from the archive alone.", flush=True)
    _run_snakemake(targets, handover, cores)
    return project


def _check_members(manifest: dict[str, Any]) -> None:
    """Require a config and results in the archive, and beside them nothing but inputs."""
    if CONFIG not in manifest["members"] or not Path(RESULTS).is_dir():
        raise InputError(f"It lacks {CONFIG} or {RESULTS}/.")
    # Snakemake takes settings from some files in its working folder, so only data may be there.
    for name in manifest["members"]:
        if name != CONFIG and not name.startswith(("inputs/", f"{RESULTS}/")):
            raise InputError(f"The member {name} has no place in an archive.")


def _check_contained(project: Project, manifest: dict[str, Any]) -> None:
    """Refuse an archive whose config or manifest names a file outside it."""
    files = [
        file
        for study in project.studies.values()
        for source in all_sources(study)
        for file in source.source
    ]
    for name in (*files, *map(str, manifest["binned"].values())):
        if not is_contained(name):
            raise InputError(f"Its config names {name}, which is outside the archive.")


def _run_snakemake(targets: Sequence[str], handover: Path, cores: str) -> None:
    """Make the targets in a process whose caches and temporary files stay in the working folder."""
    command = [sys.executable, "-m", "snakemake", *targets, "--configfile", str(handover)]
    command += ["--snakefile", SNAKEFILE, "--cores", cores]
    caches = dict.fromkeys(
        ("XDG_CACHE_HOME", "XDG_STATE_HOME", "XDG_DATA_HOME", "TMPDIR"), str(Path.cwd())
    )
    process = subprocess.run(
        command, env=os.environ | caches, capture_output=True, text=True, check=False
    )
    if process.returncode:
        errors = [line for line in process.stderr.splitlines() if line.startswith("error:")]
        cause = "\n".join(errors) or process.stderr[-_SHOWN_CHARACTERS:]
        raise InputError("The rerun failed:\n" + cause)
