rule ml_fit:
    """Fit without regularisation."""
    input:
        settings=settings("ml_fit"),
        response=upstream("ml_fit", "results/{response}/response.npz"),
        variations=upstream("ml_fit", "results/{variations}/variations.npz"),
    output:
        "results/{node}/ml_fit.npz",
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
        script=script("scripts/ml_fit.py"),
    shell:
        "{params.script:q} {input.settings:q} {log:q} --output {output:q}"
        " --response {input.response:q} --variations {input.variations:q}"


rule fit:
    """Tune the method and fit the data, with any marginalised variations."""
    input:
        settings=settings("fit"),
        response=upstream("fit", "results/{response}/response.npz"),
        variations=upstream("fit", "results/{variations}/variations.npz"),
    output:
        "results/{node}/hyperparameters.npz",
    log:
        "results/{node}/logs/fit.log",
    group:
        "fit"
    conda:
        ENVIRONMENT
    threads: cores("fit")
    resources:
        **needs("fit"),
    params:
        script=script("scripts/fit.py"),
    shell:
        "{params.script:q} {input.settings:q} {log:q} --output {output:q}"
        " --response {input.response:q} --variations {input.variations:q}"


rule refit:
    """Fit the data again with each variation of a batch."""
    input:
        settings=settings("refit"),
        response=upstream("refit", "results/{response}/response.npz"),
        variations=upstream("refit", "results/{variations}/variations.npz"),
    output:
        "results/{node}/refits.npz",
    log:
        "results/{node}/logs/refit.log",
    group:
        "fit"
    conda:
        ENVIRONMENT
    threads: cores("refit")
    resources:
        **needs("refit"),
    params:
        script=script("scripts/refit.py"),
    shell:
        "{params.script:q} {input.settings:q} {log:q} --output {output:q}"
        " --response {input.response:q} --variations {input.variations:q}"


rule combine:
    """Add the systematics to the fit, and write the tables."""
    input:
        settings=settings("combine"),
        files=user_files("combine"),
        response=upstream("combine", "results/{response}/response.npz"),
        fit=upstream("combine", "results/{fit}/hyperparameters.npz"),
        refits=upstream("combine", "results/{refit}/refits.npz"),
    output:
        "results/{node}/unfolded.npz",
        report(
            "results/{node}/unfolded.csv", caption=str(CAPTIONS / "table.rst"), category="{node}"
        ),
        "results/{node}/covariance.csv",
        "results/{node}/uncertainties.csv",
        "results/{node}/impacts.csv",
        "results/{node}/ranking.csv",
        "results/{node}/channels.csv",
        "results/{node}/published.csv",
        "results/{node}/summary.json",
    log:
        "results/{node}/logs/combine.log",
    group:
        "fit"
    conda:
        ENVIRONMENT
    threads: cores("combine")
    resources:
        **needs("combine"),
    params:
        script=script("scripts/combine.py"),
    shell:
        "{params.script:q} {input.settings:q} {log:q} --output {output:q}"
        " --response {input.response:q} --fit {input.fit:q}"
        " --refits {input.refits:q}"


rule predict:
    """Evaluate the process on other bins."""
    input:
        settings=settings("predict"),
        response=upstream("predict", "results/{response}/response.npz"),
        variations=upstream("predict", "results/{variations}/variations.npz"),
        result=upstream("predict", "results/{combine}/unfolded.npz"),
    output:
        "results/{node}/predicted.npz",
        "results/{node}/predicted.csv",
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
        script=script("scripts/predict.py"),
    shell:
        "{params.script:q} {input.settings:q} {log:q} --output {output:q}"
        " --response {input.response:q} --variations {input.variations:q}"
        " --result {input.result:q}"
