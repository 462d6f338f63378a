# The parent workflow's config. gpunfold gets the part under `unfolding`.
unfolding:
  analyses:
    mass:
      inputs:                         # made by the rule select_events
        data: {source: selected/data.parquet, reco: mass}
        mc_events: {source: selected/mc.parquet, truth: true_mass, reco: mass}
      binning:
        truth: {bins: 10, range: [60, 120]}
        reco: {bins: 15, range: [60, 120]}
      systematics:
        scale: {up: {mc_events: {reco: mass_up}}}
      validation: {toys: 5e1, systematics: true}
