"""gpunfold archive."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

from gpunfold.config.defaults import completed_config, current_defaults
from gpunfold.config.load import load_config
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
_READING = ("fill", "response", "variations", "overlaps")


def all_sources(study: Study) -> Iterator[FileSource]:
    yield from sources_in([study.analysis, study.variations, study.universes])
    for combination in study.combinations:
        if combination.study is not None:
            yield from all_sources(combination.study)


def _check_unchanged(plan: Plan, config: Path) -> None:
    """A run knows a large file by its size and time, which an edit can keep."""
    recorded = [read_receipt(job.receipt).get("inputs", {}) for job in plan.jobs.values()]
    # The provenance has the whole checksum of files that a receipt only samples.
    whole = {
        file["path"]: file["sha256"]
        for name in plan.analyses
        for file in load_json(Path(plan.results, name, "summary.json"))["provenance"].get(
            "files", ()
        )
    }
    for name, checksum in dict.fromkeys(pair for own in recorded for pair in own.items()):
        if large_checksums([name]).get(name) != checksum or (
            whole.get(name) not in (None, checksum) and sha256(Path(name)) != whole[name]
        ):
            raise InputError(
                f"{name} has changed since the run, though its size and time have not, so it no "
                f"longer gives these results. Touch it, and run `gpunfold run {config}` again."
            )


def archive(config: Path, target: Path, max_event_bytes: float) -> int:
    project = load_config(config)
    # A run's own record tells where its results are, which a module's prefix may have moved.
    recorded = config.parts[-2:] == ("logs", CONFIG)
    plan = Plan(project, results=os.path.normpath(config.parents[1]) if recorded else RESULTS)

    def member(path: Path) -> str:
        return f"{RESULTS}/{path.relative_to(plan.results).as_posix()}"

    if pending := [job for job in plan.jobs.values() if not job.is_done()]:
        raise InputError(
            f"The run is not finished or not up to date: {len(pending)} job(s) are left, such as "
            f"{pending[0].stage} in {pending[0].folder}. Run `gpunfold run {config}` here first."
        )
    _check_unchanged(plan, config)
    if target.suffix.lower() != ".zip" or target.is_dir():
        raise InputError(f"{target} must be a file name that ends in .zip.")
    sources = [source for study in project.studies.values() for source in all_sources(study)]
    used = {file for source in sources for file in source.source}
    # The file behind each member, and the member of each file that is named outright.
    copies, names = dict[str, str](), dict[str, str]()
    folders: dict[tuple[tuple[str, str], ...], str] = {}

    def rename(file: str) -> str:
        safe = re.sub(r"[^\w.+-]", "_", Path(file).name)
        copies[names.setdefault(file, f"inputs/{len(names)}/{safe}")] = file
        return names[file]

    def gather(files: dict[str, str]) -> str:
        folder = folders.setdefault(tuple(sorted(files.items())), f"inputs/each_{len(folders)}")
        copies.update({f"{folder}/{rest}": file for rest, file in files.items() if file in used})
        return folder

    resolved = relocated(completed_config(project), project.folder, rename, gather)
    large = {
        file
        for source in sources
        if source.is_events and sum(Path(f).stat().st_size for f in source.source) > max_event_bytes
        for file in source.source
    }
    # Files of histograms that are read by later stages are needed whatever their size.
    large -= {file for job in plan.jobs.values() if job.stage not in _READING for file in job.files}
    members: dict[str, Path | str] = {CONFIG: dump_yaml(resolved)}
    members |= {name: Path(file) for name, file in copies.items() if file not in large}
    for job in plan.jobs.values():
        if job.stage not in ("generate", "fill"):  # those follow from a seed, or are summed
            members |= {member(path): path for path in written_files(job.receipt)}
    manifest = {
        "versions": versions(everything=True),
        "defaults": current_defaults(),
        "corrections": [correction.name for correction in CORRECTIONS],
        "omitted": {
            name: {
                "path": file,
                "bytes": Path(file).stat().st_size,
                "sha256": sha256(Path(file)),
            }
            for name, file in sorted(copies.items())
            if file in large
        },
        "binned": {
            role: member(written_files(job.receipt)[0])
            for role, job in plan.readers.items()
            if large & set(job.all_files)
        },
    }
    pack(target, members, manifest)
    kept = f" {len(large)} event file(s) are kept as checksums and histograms." * bool(large)
    print(f"Wrote {target}: {len(members)} files, {target.stat().st_size / 1e6:.1f} MB.{kept}")
    return 0
