"""`gpunfold archive`: pack a finished run with its config and inputs into one zip file."""

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from gpunfold.config.defaults import completed_config, current_defaults
from gpunfold.config.load import Project, load_config
from gpunfold.config.relocation import relocated
from gpunfold.config.sections.sources import FileSource, sources_in
from gpunfold.config.study import Study
from gpunfold.errors import InputError
from gpunfold.formats.files.checksums import sha256
from gpunfold.formats.files.yaml_text import dump_yaml
from gpunfold.pipeline.engine.receipts import large_checksums, read_receipt, written_files
from gpunfold.pipeline.planning.job import RESULTS
from gpunfold.pipeline.planning.plan import Plan
from gpunfold.storage.archive_file import pack
from gpunfold.storage.artefacts import load_json
from gpunfold.storage.provenance import versions
from gpunfold.storage.releases import CORRECTIONS

CONFIG = "config.yaml"
# The stages that turn input files into histograms. A large event list that no other stage reads
# can be left out of an archive.
_READING_STAGES = ("fill", "response", "variations", "overlaps")


def all_sources(study: Study) -> Iterator[FileSource]:
    """Yield every file source of a study, including its variations and its sweep."""
    yield from sources_in([study.analysis, study.variations, study.universes])
    for combination in study.combinations:
        if combination.study is not None:
            yield from all_sources(combination.study)


def _check_finished(plan: Plan, config: Path) -> None:
    if pending := [job for job in plan.jobs.values() if not job.is_done()]:
        raise InputError(
            f"The run is not finished or not up to date: {len(pending)} job(s) are left, such as "
            f"{pending[0].stage} in {pending[0].folder}. Run `gpunfold run {config}` here first."
        )


def _check_unchanged(plan: Plan, config: Path) -> None:
    """Refuse a large input file whose contents have changed since the run.

    A run knows a large file by its size and time, which an edit can keep.
    """
    job_inputs = [read_receipt(job.receipt).get("inputs", {}) for job in plan.jobs.values()]
    # The provenance has the whole checksum of files that a receipt only samples.
    whole_checksums: dict[str, str] = {}
    for analysis in plan.analyses:
        provenance = load_json(Path(plan.results, analysis, "summary.json"))["provenance"]
        whole_checksums |= {file["path"]: file["sha256"] for file in provenance.get("files", ())}
    for name, checksum in dict.fromkeys(pair for inputs in job_inputs for pair in inputs.items()):
        whole = whole_checksums.get(name)
        if large_checksums([name]).get(name) != checksum or (
            whole not in (None, checksum) and sha256(Path(name)) != whole
        ):
            raise InputError(
                f"{name} has changed since the run, though its size and time have not, so it no "
                f"longer gives these results. Touch it, and run `gpunfold run {config}` again."
            )


def archive(config: Path, target: Path, max_event_bytes: float) -> int:
    """Pack the finished run of `config` into the zip file `target`.

    An event list above `max_event_bytes` is kept only as checksums and histograms.
    """
    project = load_config(config)
    # A run's own record tells where its results are, which a module's prefix may have moved.
    is_record = config.parts[-2:] == ("logs", CONFIG)
    plan = Plan(project, results=os.path.normpath(config.parents[1]) if is_record else RESULTS)
    _check_finished(plan, config)
    _check_unchanged(plan, config)
    if target.suffix.lower() != ".zip" or target.is_dir():
        raise InputError(f"{target} must be a file name that ends in .zip.")
    sources = [source for study in project.studies.values() for source in all_sources(study)]
    archived_config, input_files = _relocate_inputs(project, sources)
    omitted = _omitted_files(plan, sources, max_event_bytes)
    members: dict[str, Path | str] = {CONFIG: dump_yaml(archived_config)}
    members |= {name: Path(file) for name, file in input_files.items() if file not in omitted}
    for job in plan.jobs.values():
        if job.stage not in ("generate", "fill"):  # their outputs follow from a seed, or are summed
            members |= {_result_member(plan, path): path for path in written_files(job.receipt)}
    pack(target, members, _manifest(plan, input_files, omitted))
    message = f"Wrote {target}: {len(members)} files, {target.stat().st_size / 1e6:.1f} MB."
    if omitted:
        message += f" {len(omitted)} event file(s) are kept as checksums and histograms."
    print(message)
    return 0


def _relocate_inputs(
    project: Project, sources: Sequence[FileSource]
) -> tuple[dict[str, Any], dict[str, str]]:
    """Return the config with paths inside the archive, and the input file behind each member."""
    used = {file for source in sources for file in source.source}
    file_of_member: dict[str, str] = {}
    # Only files that the config names outright, without a placeholder.
    member_of_file: dict[str, str] = {}
    # One folder for each set of files that a path with a placeholder stands for.
    folders: dict[tuple[tuple[str, str], ...], str] = {}

    def rename(file: str) -> str:
        safe_name = re.sub(r"[^\w.+-]", "_", Path(file).name)
        member = member_of_file.setdefault(file, f"inputs/{len(member_of_file)}/{safe_name}")
        file_of_member[member] = file
        return member

    def gather(files: dict[str, str]) -> str:
        folder = folders.setdefault(tuple(sorted(files.items())), f"inputs/each_{len(folders)}")
        for varying_part, file in files.items():
            if file in used:
                file_of_member[f"{folder}/{varying_part}"] = file
        return folder

    return relocated(completed_config(project), project.folder, rename, gather), file_of_member


def _omitted_files(plan: Plan, sources: Sequence[FileSource], max_event_bytes: float) -> set[str]:
    """Return the files of the event lists that are too large to pack."""
    large: set[str] = set()
    for source in sources:
        if source.is_events:
            size = sum(Path(file).stat().st_size for file in source.source)
            if size > max_event_bytes:
                large.update(source.source)
    # Files of histograms that are read by later stages are needed whatever their size.
    later_jobs = [job for job in plan.jobs.values() if job.stage not in _READING_STAGES]
    return large - {file for job in later_jobs for file in job.files}


def _result_member(plan: Plan, path: Path) -> str:
    """Return the name in the archive of a file that the run wrote."""
    return f"{RESULTS}/{path.relative_to(plan.results).as_posix()}"


def _manifest(plan: Plan, input_files: dict[str, str], omitted: set[str]) -> dict[str, Any]:
    """Return what a rerun must know about this release and about the omitted files.

    Its entry `binned` names the histograms that stand in for reading those files.
    """
    return {
        "versions": versions(everything=True),
        "defaults": current_defaults(),
        "corrections": [correction.name for correction in CORRECTIONS],
        "omitted": {
            name: {
                "path": file,
                "bytes": Path(file).stat().st_size,
                "sha256": sha256(Path(file)),
            }
            for name, file in sorted(input_files.items())
            if file in omitted
        },
        "binned": {
            role: _result_member(plan, written_files(job.receipt)[0])
            for role, job in plan.readers.items()
            if omitted & set(job.all_files)
        },
    }
