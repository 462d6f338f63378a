rule generate:
    """Generate unbinned toy events."""
    input:
        settings=settings("generate"),
    output:
        "results/{node}/events.npz",
    log:
        "results/{node}/logs/generate.log",
    group:
        "prepare"
    conda:
        ENVIRONMENT
    threads: cores("generate")
    resources:
        **needs("generate"),
    params:
        script=script("scripts/generate.py"),
    shell:
        "{params.script:q} {input.settings:q} {log:q} --output {output:q}"


rule fill:
    """Fill one file of an event list into histograms."""
    input:
        settings=settings("fill"),
        files=user_files("fill"),
    output:
        "results/{node}/sums.npz",
    log:
        "results/{node}/logs/fill.log",
    group:
        "fill"
    conda:
        ENVIRONMENT
    threads: cores("fill")
    resources:
        **needs("fill"),
    params:
        script=script("scripts/fill.py"),
    shell:
        "{params.script:q} {input.settings:q} {log:q} --output {output:q}"


rule response:
    """Bin toy events, or read the user's files."""
    input:
        settings=settings("response"),
        files=user_files("response"),
        sums=upstream("response", "results/{fill}/sums.npz"),
        events=upstream("response", "results/{generate}/events.npz"),
    output:
        "results/{node}/response.npz",
    log:
        "results/{node}/logs/response.log",
    group:
        "prepare"
    conda:
        ENVIRONMENT
    threads: cores("response")
    resources:
        **needs("response"),
    params:
        script=script("scripts/response.py"),
    shell:
        "{params.script:q} {input.settings:q} {log:q} --output {output:q}"
        " --events {input.events:q}"


rule variations:
    """Read a batch of systematic variations."""
    input:
        settings=settings("variations"),
        files=user_files("variations"),
        sums=upstream("variations", "results/{fill}/sums.npz"),
        response=upstream("variations", "results/{response}/response.npz"),
    output:
        "results/{node}/variations.npz",
    log:
        "results/{node}/logs/variations.log",
    group:
        "prepare"
    conda:
        ENVIRONMENT
    threads: cores("variations")
    resources:
        **needs("variations"),
    params:
        script=script("scripts/variations.py"),
    shell:
        "{params.script:q} {input.settings:q} {log:q} --output {output:q}"
        " --response {input.response:q}"
