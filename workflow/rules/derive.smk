rule overlaps:
    """Count the events that analyses share."""
    input:
        settings=settings("overlaps"),
        files=user_files("overlaps"),
        response=upstream("overlaps", "results/{response}/response.npz"),
    output:
        "results/{node}/overlaps.npz",
    log:
        "results/{node}/logs/overlaps.log",
    wildcard_constraints:
        node=DERIVED,
    group:
        "present"
    conda:
        ENVIRONMENT
    threads: cores("overlaps")
    resources:
        **needs("overlaps"),
    params:
        script=script("scripts/overlaps.py"),
    shell:
        "{params.script:q} {input.settings:q} {log:q} --output {output:q}"
        " --response {input.response:q}"


rule derive:
    """Derive a quantity from the results of analyses."""
    input:
        settings=settings("derive"),
        response=upstream("derive", "results/{response}/response.npz"),
        results=upstream("derive", "results/{combine}/unfolded.npz"),
        overlaps=upstream("derive", "results/{overlaps}/overlaps.npz"),
    output:
        "results/{node}/derived.npz",
        "results/{node}/published.csv",
        "results/{node}/covariance.csv",
        "results/{node}/uncertainties.csv",
        "results/{node}/impacts.csv",
        "results/{node}/summary.json",
    log:
        "results/{node}/logs/derive.log",
    wildcard_constraints:
        node=DERIVED,
    group:
        "present"
    conda:
        ENVIRONMENT
    threads: cores("derive")
    resources:
        **needs("derive"),
    params:
        script=script("scripts/derive.py"),
    shell:
        "{params.script:q} {input.settings:q} {log:q} --output {output:q}"
        " --response {input.response:q} --results {input.results:q}"
        " --overlaps {input.overlaps:q}"


rule show_derived:
    """Draw and export a derived quantity."""
    input:
        settings=settings("show_derived"),
        derived=upstream("show_derived", "results/{derive}/derived.npz"),
    output:
        "results/{node}/table.tex",
        "results/{node}/hepdata/submission.yaml",
        directory("results/{node}/plots"),
    log:
        "results/{node}/logs/show_derived.log",
    wildcard_constraints:
        node=DERIVED,
    group:
        "present"
    conda:
        ENVIRONMENT
    threads: cores("show_derived")
    resources:
        **needs("show_derived"),
    params:
        script=script("scripts/show_derived.py"),
    shell:
        "{params.script:q} {input.settings:q} {log:q} --output {output:q}"
        " --derived {input.derived:q}"
