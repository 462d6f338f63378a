rule truths:
    """Build the truths that toys are drawn from."""
    input:
        inputs("truths"),
    output:
        outputs("truths"),
    log:
        "results/{node}/logs/truths.log",
    group:
        "fit"
    conda:
        ENVIRONMENT
    threads: cores("truths")
    resources:
        **needs("truths"),
    params:
        **parameters("truths"),
    shell:
        COMMAND


rule toys:
    """Unfold one chunk of toys."""
    input:
        inputs("toys"),
    output:
        outputs("toys"),
    log:
        "results/{node}/logs/toys.log",
    group:
        "toys"
    conda:
        ENVIRONMENT
    threads: cores("toys")
    resources:
        **needs("toys"),
    params:
        **parameters("toys"),
    shell:
        COMMAND


rule validate:
    """Judge closure, coverage and the bottom line."""
    input:
        inputs("validate"),
    output:
        report(
            "results/{node}/validation.json",
            caption=str(CAPTIONS / "validation.rst"),
            category="{node}",
        ),
    log:
        "results/{node}/logs/validate.log",
    group:
        "present"
    conda:
        ENVIRONMENT
    threads: cores("validate")
    resources:
        **needs("validate"),
    params:
        **parameters("validate"),
    shell:
        COMMAND


rule compare:
    """Put several methods side by side."""
    input:
        inputs("compare"),
    output:
        outputs("compare"),
    log:
        "results/{node}/logs/compare.log",
    group:
        "present"
    conda:
        ENVIRONMENT
    threads: cores("compare")
    resources:
        **needs("compare"),
    params:
        **parameters("compare"),
    shell:
        COMMAND


rule sweep:
    """Collect the combinations of a sweep."""
    input:
        inputs("sweep"),
    output:
        outputs("sweep"),
    log:
        "results/{node}/logs/sweep.log",
    group:
        "present"
    conda:
        ENVIRONMENT
    threads: cores("sweep")
    resources:
        **needs("sweep"),
    params:
        **parameters("sweep"),
    shell:
        COMMAND
