site_name: gpunfold
site_description: Self-tuning unfolding with Gaussian processes
strict: true
use_directory_urls: false  # so that the site also works from a folder
theme: {name: readthedocs, highlightjs: false}
extra_css: [site.css]
validation: {omitted_files: warn, anchors: warn, unrecognized_links: warn}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false, warnings: false}
            filters: ["!^_", "!^(internal|made|given|labels|reco_names|prepare|traits)$"]
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            heading_level: 3
nav:
  - index.md
  - Learn: [tutorial.md, bosons.md, neutrinos.md, migrating.md, python.md]
  - Inputs: [inputs.md, formats.md, bins.md, channels.md]
  - Uncertainties: [uncertainties.md, universes.md, derived.md]
  - Results: [results.md, findings.md, validation.md, theory.md]
  - Methods: [methods.md, accuracy.md, speed.md]
  - Reference: [running.md, config.md, api.md, architecture.md]
