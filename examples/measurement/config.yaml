# A complete measurement. docs/tutorial.md walks through it.
analyses:
  jets:
    inputs:
      data: inputs/data.root:pt
      migration: {source: "inputs/mc.root:migration", truth_axis: y}
      mc_truth: inputs/mc.root:truth
      backgrounds:
        pileup: {source: "inputs/backgrounds.root:pileup", uncertainty: 0.2}
        top: {source: "inputs/backgrounds.root:top", uncertainty: 0.1}
    systematics:
      luminosity: {normalisation: 0.02}
      energy_scale:
        up: {migration: {source: "inputs/mc.root:migration_scale_up", truth_axis: y}}
        down: {migration: {source: "inputs/mc.root:migration_scale_down", truth_axis: y}}
      generator:
        up: {reference: "inputs/mc.root:other_generator"}
    compare: [iterative]
    validation:
      toys: 300
      closure: {truth: "inputs/mc.root:closure/truth", reco: "inputs/mc.root:closure/reco"}
    publish:
      quantity: cross_section
      luminosity: 50                  # per pb
      name: dσ/dpT
      unit: pb/GeV
      axes: {name: Jet pT, unit: GeV}
      description: The inclusive jet cross section of a toy experiment.
      theory:
        Model A: inputs/theory_a.csv
        Model B: inputs/theory_b.csv
    plot:
      experiment: Toy experiment
      title: 50 pb$^{-1}$
      labels: Jet $p_\mathrm{T}$ [GeV]
      math: true
      log_x: true
      log_y: true
