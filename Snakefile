# gpunfold: generate → response → ML fit → scan → unfold → closure and coverage → report.

from pathlib import Path

# Snakemake would merge a default config into the user's, so it is loaded only in their absence.
CONFIG_FILES = workflow.overwrite_configfiles or [Path(workflow.basedir) / "config.yaml"]


report: "workflow/report/workflow.rst"


include: "workflow/rules/common.smk"
include: "workflow/rules/prepare.smk"
include: "workflow/rules/fit.smk"
include: "workflow/rules/validate.smk"
include: "workflow/rules/present.smk"


rule all:
    default_target: True
    input:
        PLAN.targets(),


onsuccess:
    finish()


onerror:
    explain_failures()
