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
      name: $\mathrm{d}\sigma/\mathrm{d}p_\mathrm{T}$
      unit: pb/GeV
      axes: {name: 'Jet $p_\mathrm{T}$', unit: GeV}
      description: The inclusive jet cross section of a toy experiment, from 50 pb⁻¹.
      keywords: {reactions: P P --> JET X, cmenergies: 13000}
      qualifiers: {SQRT(S): 13000 GeV}
      theory:
        Model A: inputs/theory_a.csv
        Model B: inputs/theory_b.csv
    plot:
      experiment: Toy experiment
      title: $\sqrt{s}$ = 13 TeV, 50 pb$^{-1}$
      names: {energy_scale: Jet energy scale, top: Top quarks}
      math: true
      log_x: true
