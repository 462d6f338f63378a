# ROOT histograms, as RooUnfold or TUnfold would take them.
analyses:
  jets:
    inputs:
      data: inputs/data.root:jets/pt
      migration: {source: "inputs/mc.root:migration", truth_axis: y}
      mc_truth: inputs/mc.root:truth
      mc_reco: inputs/mc.root:reco
    compare: [iterative, {name: tikhonov, normalise_reference: true}]
