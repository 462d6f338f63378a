# A neutrino-style measurement of two observables. docs/neutrinos.md walks through it.
defaults:
  channels:
    selection:
      data: {source: inputs/data.parquet, passed_reco: selected}
      mc_events: {source: inputs/signal.parquet, passed_reco: selected, weight: weight}
      backgrounds:
        pions: {source: inputs/pions.parquet, passed_reco: selected, weight: weight}
    sideband:
      data: {source: inputs/data.parquet, passed_reco: sideband}
      backgrounds:
        pions: {source: inputs/pions.parquet, passed_reco: sideband, weight: weight}
  treatment: marginalise
  systematics:
    exposure: {normalisation: 0.02, applies_to: [signal, pions]}
    flux:
      each: {range: 100}
      flux: reference
      universe:
        mc_events: {weight: [weight, "flux[{each}]"]}
        backgrounds: {pions: {weight: [weight, "flux[{each}]"]}}
    interaction:
      each: {range: 100}
      universe:
        mc_events: {weight: [weight, "interaction[{each}]"]}
        backgrounds: {pions: {weight: [weight, "interaction[{each}]"]}}
  validation: {toys: 200, systematics: true}
  publish: {quantity: cross_section, luminosity: 4000}   # flux times targets
  plot: {experiment: Toy experiment}

analyses:
  momentum:
    binning:
      truth: {edges: [0.2, 0.4, 0.6, 0.8, 1.1, 1.5]}
      reco: {edges: [0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.95, 1.1, 1.3, 1.5]}
    channels:
      selection:
        data: {reco: p}
        mc_events: {truth: p_true, reco: p}
        backgrounds: {pions: {reco: p}}
      sideband: {data: {reco: p}, backgrounds: {pions: {reco: p}}}
    systematics:
      detector: {covariance: {source: inputs/detector.csv, relative: true, block: [0, 20]}}
    publish: {name: dσ/dp, unit: 1e-38 cm²/GeV, axes: {name: muon momentum, unit: GeV}}

  angle:
    binning:
      truth: {bins: 4, range: [0, 1.6]}
      reco: {bins: 8, range: [0, 1.6]}
    channels:
      selection:
        data: {reco: theta}
        mc_events: {truth: theta_true, reco: theta}
        backgrounds: {pions: {reco: theta}}
      sideband: {data: {reco: theta}, backgrounds: {pions: {reco: theta}}}
    systematics:
      detector: {covariance: {source: inputs/detector.csv, relative: true, block: [20, 36]}}
    publish: {name: dσ/dθ, unit: 1e-38 cm²/rad, axes: {name: muon angle, unit: rad}}

derived:
  both: {joint: [momentum, angle]}
