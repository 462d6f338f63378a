# Connects the rules to the plan, which knows each job's inputs and settings.

import atexit
import sys

from gpunfold.errors import InputError
from gpunfold.pipeline import resources, session
from gpunfold.pipeline.code import ROOT, script_path
from gpunfold.pipeline.job import OUTPUTS

ENVIRONMENT = str(ROOT / "environment.yml")
CAPTIONS = ROOT / "workflow" / "report"
# The order goes through standard input: it can be longer than an argument may be.
COMMAND = (
    "OMP_NUM_THREADS={threads} OPENBLAS_NUM_THREADS={threads} MKL_NUM_THREADS={threads} "
    "{params.program:q} {log:q} <<< {params.order:q}"
)

try:
    if len(CONFIG_FILES) > 1 or workflow.config_settings.config:
        raise InputError("Give one config file and no --config: that file is the run's record.")
    PLAN = session.open_plan(Path(CONFIG_FILES[0]), config)
except InputError as error:
    print(f"error: {error}", file=sys.stderr)
    sys.exit(1)


wildcard_constraints:
    node=r"[^/]+(/(variations|compare|sweep|toys)/[^/]+)*",


def job(stage, wildcards):
    return PLAN.jobs[stage, wildcards.get("node", "")]


def outputs(stage):
    return [f"results/{{node}}/{name}" for name in OUTPUTS[stage]]


def inputs(stage):
    def paths(wildcards):
        this = job(stage, wildcards)
        # Snakemake notices changed settings only while it has .snakemake/, and damage never.
        if workflow.is_main_process and session.is_stale(this):
            workflow.dag.forcefiles.add(this.output)
        # Braces would pass for wildcards. The job's fingerprint covers such a file all the same.
        files = [name for name in this.files if "{" not in name]
        return [*(other.output for other in this.upstream), *files]

    return paths


def parameters(stage):
    # Snakemake does not track a function that takes `output`, so moving the installation
    # reruns nothing. The order holds a digest of the code instead.
    return {
        "order": lambda wildcards: job(stage, wildcards).order(),
        "program": lambda wildcards, output: [sys.executable, str(script_path(stage))],
    }


def cores(stage):
    return lambda wildcards: resources.threads(job(stage, wildcards))


def needs(stage):
    """A retry gets more. HTCondor's executor reads the memory under a name of its own."""

    def memory(wildcards, attempt):
        return attempt * resources.memory_mb(job(stage, wildcards))

    return {
        "mem_mb": memory,
        "htcondor_request_mem_mb": memory,
        "runtime": lambda wildcards, attempt: attempt * resources.minutes(job(stage, wildcards)),
    }


def finish():
    session.remove_abandoned(PLAN)
    # At exit, so that it comes after Snakemake's own last lines.
    atexit.register(print, session.closing_summary(PLAN))


def explain_failures():
    for message in session.failures(PLAN):
        atexit.register(print, message, file=sys.stderr)
