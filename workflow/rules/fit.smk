rule ml_fit:
    """Fit without regularisation."""
    input:
        inputs("ml_fit"),
    output:
        outputs("ml_fit"),
    log:
        "results/{node}/logs/ml_fit.log",
    group:
        "fit"
    conda:
        ENVIRONMENT
    threads: cores("ml_fit")
    resources:
        **needs("ml_fit"),
    params:
        **parameters("ml_fit"),
    shell:
        COMMAND


rule scan:
    """Tune the method on the nominal inputs, or on a variation."""
    input:
        inputs("scan"),
    output:
        outputs("scan"),
    log:
        "results/{node}/logs/scan.log",
    group:
        "fit"
    conda:
        ENVIRONMENT
    threads: cores("scan")
    resources:
        **needs("scan"),
    params:
        **parameters("scan"),
    shell:
        COMMAND


rule unfold:
    """Combine the fit with its systematics."""
    input:
        inputs("unfold"),
    output:
        "results/{node}/unfolded.npz",
        report(
            "results/{node}/unfolded.csv", caption=str(CAPTIONS / "table.rst"), category="{node}"
        ),
        outputs("unfold")[2:],
    log:
        "results/{node}/logs/unfold.log",
    group:
        "fit"
    conda:
        ENVIRONMENT
    threads: cores("unfold")
    resources:
        **needs("unfold"),
    params:
        **parameters("unfold"),
    shell:
        COMMAND


rule predict:
    """Evaluate the process on other bins."""
    input:
        inputs("predict"),
    output:
        outputs("predict"),
    log:
        "results/{node}/logs/predict.log",
    group:
        "fit"
    conda:
        ENVIRONMENT
    threads: cores("predict")
    resources:
        **needs("predict"),
    params:
        **parameters("predict"),
    shell:
        COMMAND
