# yaml-language-server: $schema=workflow/config.schema.json
# Every key is described in docs/config.md. `gpunfold init` writes a config for your own files.
analyses:
  # The default method, on a steep spectrum whose simulation has the wrong slope.
  steep:
    toy:
      spectrum: {shape: power_law, index: 5}
      simulated_spectrum: {shape: power_law, index: 4.3}
      range: [85, 2000]               # wider than the bins, so events feed in
      detector:
        resolution: {stochastic: 0.8, proportional: 0.05}
        efficiency: 0.9
      events: 200000
      simulated_events: 1e6
      seed: 3
    binning:
      truth: {bins: 14, range: [100, 700], log: true}
      reco: {bins: 20, range: [100, 700], log: true}
    compare: [iterative, svd]         # cross-checks, on the same toys
    validation: {toys: 1000}
    publish:
      axes: {name: Jet pT, unit: GeV}
    plot: {title: Steeply falling spectrum, log_x: true}

  # The paper's first example: two peaks, smeared by one and a half bin widths.
  bimodal:
    toy:
      spectrum:
        - {shape: gaussian, mean: 0.3, sigma: 0.1}
        - {shape: gaussian, mean: 0.7, sigma: 0.1}
      detector: {resolution: 0.075}
      events: 20000
      simulated_events: 500000        # an independent sample, for the response
      seed: 1
    binning:
      truth: {bins: 20, range: [0, 1]}
      reco: {bins: 20, range: [0, 1]}
    method: {name: linear_gp, kernel: squared_exponential, tune: marginal_likelihood}
    validation: {toys: 1000}          # for each test truth; 0 switches toy studies off
    plot: {title: Two peaks}

  # The paper's second example: more reco than truth bins, and a resolution that grows with x.
  falling:
    toy:
      spectrum: {shape: exponential, slope: 1}
      range: [1, 5]
      detector:
        resolution: {stochastic: 0.2} # σ = 0.2 √x
      events: 1000
      seed: 2
    binning:
      truth: {bins: 20, range: [1, 5]}
      reco: {bins: 30, range: [0.5, 5]}
    ml_fit: {likelihood: gaussian, solver: minuit}
    method: {name: linear_gp, kernel: gibbs}   # its length scale changes along x
    validation: {toys: 1000}
    plot: {title: Falling spectrum}
