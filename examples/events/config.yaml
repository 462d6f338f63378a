# Event lists in TTrees. With events, the binning is yours to choose, and so to scan.
analyses:
  jets:
    inputs:
      data: {source: "inputs/data.root:jets", reco: pt}
      mc_events:
        source: inputs/mc_*.root:jets
        truth: pt_true
        reco: pt
        weight: weight
        passed_reco: selected
    binning:
      truth: {bins: 10, range: [100, 400], log: true}
      reco: {bins: 20, range: [100, 400], log: true}
    systematics:
      trigger:                        # no source: the same files, with a further weight
        up: {mc_events: {reco_weight: trigger_up}}
    validation: {toys: 100}
    sweep:
      binning.truth.bins: [5, 10, 15]
      method: [log_gp, iterative]
