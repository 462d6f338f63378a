# gpunfold: generate → response → fit → combine with systematics → toys → verdicts → report.


report: "workflow/report/workflow.rst"


include: "workflow/rules/common.smk"


rule all:
    input:
        lambda wildcards: expand("results/{name}/table.tex", name=SESSION.plan.names),
        "results/report.html",


include: "workflow/rules/prepare.smk"
include: "workflow/rules/fit.smk"
include: "workflow/rules/validate.smk"
include: "workflow/rules/present.smk"
include: "workflow/rules/derive.smk"


SESSION = Session(PROJECT, BINNED, str(rules.response.output[0]))


onstart:
    record_config(SESSION.project, SESSION.plan)


onsuccess:
    finish()


onerror:
    explain_failures()
