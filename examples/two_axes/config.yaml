# Two axes from Parquet files, with other pT edges in each slice of rapidity.
analyses:
  jets:
    inputs:
      data: {source: inputs/data.parquet, reco: [y, pt]}
      mc_events:
        source: inputs/mc.parquet
        truth: [y_true, pt_true]
        reco: [y, pt]
        weight: weight
        passed_reco: selected
    binning:
      truth:
        - edges: [0, 0.5, 1, 2, 3]
        - slices:
            - edges: [100, 120, 150, 190, 240, 300, 400]
            - edges: [100, 120, 150, 190, 240, 300, 400]
            - edges: [100, 120, 150, 190, 300, 400]
            - edges: [100, 120, 150, 300]
      reco:
        - edges: [0, 0.5, 1, 2, 3]
        - {bins: 10, range: [100, 400], log: true}
    validation: {toys: 100}
    publish:
      axes: [{name: "|y|"}, {name: pT, unit: GeV}]
