rule generate:
    """Generate unbinned toy events."""
    input:
        inputs("generate"),
    output:
        outputs("generate"),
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
        **parameters("generate"),
    shell:
        COMMAND


rule response:
    """Bin toy events, or read the user's files or a variation of them."""
    input:
        inputs("response"),
    output:
        outputs("response"),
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
        **parameters("response"),
    shell:
        COMMAND
