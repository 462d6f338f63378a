"""The library's side of the Snakemake pipeline, which turns a config into jobs and runs them.

A *stage* is one rule in workflow/rules/, with its script in scripts/. A *job* is one run of a
stage. A job's *node* is the folder within results/ that it writes to, such as `jets` or
`jets/toys/0-500`. An *artefact* is an npz or JSON file that a job writes for later jobs to read.
"""
