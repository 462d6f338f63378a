rule export:
    """Write HEPData, ROOT and LaTeX."""
    input:
        inputs("export"),
    output:
        outputs("export"),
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
        **parameters("export"),
    shell:
        COMMAND


rule plots:
    """Draw the figures."""
    input:
        inputs("plots"),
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
        **parameters("plots"),
    shell:
        COMMAND


rule report_page:
    """Present all analyses on one page."""
    input:
        inputs("report"),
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
        **parameters("report"),
    shell:
        COMMAND
