# Helpers of the rules. A rule names its files; the plan knows each job's folder and settings.

import atexit
import re
import sys
from pathlib import Path

from gpunfold.errors import InputError
from gpunfold.pipeline.handover import open_project
from gpunfold.pipeline.installation import ROOT
from gpunfold.pipeline.planning import resources
from gpunfold.pipeline.session import Session, record_config

ENVIRONMENT = str(ROOT / "environment.yml")
CAPTIONS = ROOT / "workflow" / "report"
LAUNCH = [sys.executable, "-P", "-m", "gpunfold.pipeline.engine.launch"]


def opened_project():
    embedded = Path(workflow.basedir).resolve() != ROOT
    try:
        return open_project(config, workflow.overwrite_configfiles, embedded)
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(1)


PROJECT, BINNED = opened_project()
# A derived quantity has some of the same files as an analysis, so its name selects the rule.
DERIVED = "|".join(map(re.escape, PROJECT.derived)) or "(?!)"


wildcard_constraints:
    node=f"(?!(?:{DERIVED})/)[^/]+(/(files|variations|compare|sweep|toys)/[^/]+)*",


def settings(stage):
    """The job's settings file. It counts as new only if the outputs are stale or damaged."""

    def file(wildcards):
        path, done = SESSION.settings_file(SESSION.job(stage, wildcards))
        return local(ancient(path) if done else path)

    return file


def upstream(stage, *patterns):
    """Outputs of other jobs. In a pattern, {fit} is the folder of each `fit` job that is needed.

    It is the job's own folder, unless a sweep or a comparison shares that job.
    """
    return lambda wildcards: [
        name
        for pattern in patterns
        for name in SESSION.upstream_files(SESSION.job(stage, wildcards), pattern)
    ]


def user_files(stage):
    """The files that the config names, which a module's prefix does not move."""
    # Braces would pass for wildcards. The job's receipt covers such a file all the same.
    return lambda wildcards: [
        local(name) for name in SESSION.job(stage, wildcards).files if "{" not in name
    ]


def script(name):
    # Snakemake does not track a function that takes `output`, so moving the installation
    # reruns nothing. The settings hold a digest of the code instead.
    return lambda wildcards, output: [*LAUNCH, str(ROOT / name)]


def cores(stage):
    return lambda wildcards: resources.threads(SESSION.job(stage, wildcards))


def needs(stage):
    """A retry gets more. HTCondor's executor reads the memory under a name of its own."""

    def memory(wildcards, attempt):
        return attempt * resources.memory_mb(SESSION.job(stage, wildcards))

    def minutes(wildcards, attempt):
        return attempt * resources.minutes(SESSION.job(stage, wildcards))

    return {"mem_mb": memory, "htcondor_request_mem_mb": memory, "runtime": minutes}


def finish():
    # At exit, so that it comes after Snakemake's own last lines.
    atexit.register(print, SESSION.finish())


def explain_failures():
    for message in SESSION.failures():
        atexit.register(print, message, file=sys.stderr)
