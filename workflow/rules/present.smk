rule export:
    """Write HEPData, ROOT and LaTeX."""
    input:
        settings=settings("export"),
        response=upstream("export", "results/{response}/response.npz"),
        result=upstream("export", "results/{combine}/unfolded.npz"),
    output:
        "results/{node}/hepdata/submission.yaml",
        "results/{node}/unfolded.root",
        "results/{node}/unfolded.yoda",
        "results/{node}/table.tex",
    log:
        "results/{node}/logs/export.log",
    group:
        "present"
    conda:
        ENVIRONMENT
    threads: cores("export")
    resources:
        **needs("export"),
    params:
        script=script("scripts/export.py"),
    shell:
        "{params.script:q} {input.settings:q} {log:q} --output {output:q}"
        " --response {input.response:q} --result {input.result:q}"


rule plots:
    """Draw the figures."""
    input:
        settings=settings("plots"),
        artefacts=upstream(
            "plots",
            "results/{response}/response.npz",
            "results/{ml_fit}/ml_fit.npz",
            "results/{combine}/unfolded.npz",
            "results/{combine}/summary.json",
            "results/{validate}/validation.json",
            "results/{predict}/predicted.npz",
            "results/{compare}/comparison.json",
            "results/{sweep}/sweep.json",
        ),
    output:
        report(
            directory("results/{node}/plots"),
            patterns=["{figure}.png"],
            caption=str(CAPTIONS / "figure.rst"),
            category="{node}",
        ),
    log:
        "results/{node}/logs/plots.log",
    group:
        "present"
    conda:
        ENVIRONMENT
    threads: cores("plots")
    resources:
        **needs("plots"),
    params:
        script=script("scripts/plots.py"),
    shell:
        "{params.script:q} {input.settings:q} {log:q} --output {output:q}"
        " --artefacts {input.artefacts:q}"


rule report_page:
    """Present all analyses on one page."""
    input:
        settings=settings("report"),
        artefacts=upstream(
            "report",
            "results/{response}/response.npz",
            "results/{ml_fit}/ml_fit.npz",
            "results/{combine}/unfolded.npz",
            "results/{combine}/summary.json",
            "results/{validate}/validation.json",
            "results/{predict}/predicted.npz",
            "results/{compare}/comparison.json",
            "results/{sweep}/sweep.json",
        ),
        plots=upstream("report", "results/{plots}/plots", "results/{show_derived}/plots"),
        derived=upstream("report", "results/{derive}/derived.npz"),
    output:
        report("results/report.html", caption=str(CAPTIONS / "page.rst"), category="Report"),
    log:
        "results/logs/report.log",
    group:
        "present"
    conda:
        ENVIRONMENT
    threads: cores("report")
    resources:
        **needs("report"),
    params:
        script=script("scripts/report.py"),
    shell:
        "{params.script:q} {input.settings:q} {log:q} --output {output:q}"
        " --artefacts {input.artefacts:q} --plots {input.plots:q} --derived {input.derived:q}"
