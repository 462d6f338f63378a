# Chunks of toys are listed through a pipe: there can be more than a command may have arguments.


rule truths:
    """Build the truths that toys are drawn from."""
    input:
        settings=settings("truths"),
        files=user_files("truths"),
        response=upstream("truths", "results/{response}/response.npz"),
        variations=upstream("truths", "results/{variations}/variations.npz"),
    output:
        "results/{node}/truths.npz",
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
        script=script("scripts/truths.py"),
    shell:
        "{params.script:q} {input.settings:q} {log:q} --output {output:q}"
        " --response {input.response:q} --variations {input.variations:q}"


rule toys:
    """Unfold one chunk of toys."""
    input:
        settings=settings("toys"),
        response=upstream("toys", "results/{response}/response.npz"),
        variations=upstream("toys", "results/{variations}/variations.npz"),
        truths=upstream("toys", "results/{truths}/truths.npz"),
    output:
        "results/{node}/tally.npz",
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
        script=script("scripts/toys.py"),
    shell:
        "{params.script:q} {input.settings:q} {log:q} --output {output:q}"
        " --response {input.response:q} --variations {input.variations:q}"
        " --truths {input.truths:q}"


rule validate:
    """Judge closure, coverage and the bottom line."""
    input:
        settings=settings("validate"),
        response=upstream("validate", "results/{response}/response.npz"),
        variations=upstream("validate", "results/{variations}/variations.npz"),
        fit=upstream("validate", "results/{fit}/hyperparameters.npz"),
        refits=upstream("validate", "results/{refit}/refits.npz"),
        truths=upstream("validate", "results/{truths}/truths.npz"),
        toys=upstream("validate", "results/{toys}/tally.npz"),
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
        script=script("scripts/validate.py"),
    shell:
        "{params.script:q} {input.settings:q} {log:q} --output {output:q}"
        " --response {input.response:q} --variations {input.variations:q}"
        " --fit {input.fit:q} --refits {input.refits:q} --truths {input.truths:q}"
        " --toys @<(printf '%s\\n' {input.toys:q})"


rule compare:
    """Put several methods side by side."""
    input:
        settings=settings("compare"),
        results=upstream("compare", "results/{combine}/unfolded.npz"),
        toys=upstream("compare", "results/{toys}/tally.npz"),
    output:
        "results/{node}/comparison.json",
        "results/{node}/comparison.csv",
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
        script=script("scripts/compare.py"),
    shell:
        "{params.script:q} {input.settings:q} {log:q} --output {output:q}"
        " --results {input.results:q}"
        " --toys @<(printf '%s\\n' {input.toys:q})"


rule sweep:
    """Collect the combinations of a sweep."""
    input:
        settings=settings("sweep"),
        results=upstream("sweep", "results/{combine}/unfolded.npz"),
        toys=upstream("sweep", "results/{toys}/tally.npz"),
    output:
        "results/{node}/sweep.json",
        "results/{node}/sweep.csv",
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
        script=script("scripts/sweep.py"),
    shell:
        "{params.script:q} {input.settings:q} {log:q} --output {output:q}"
        " --results {input.results:q}"
        " --toys @<(printf '%s\\n' {input.toys:q})"
