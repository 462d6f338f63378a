# An LHC-style measurement. docs/bosons.md walks through it.
defaults:
  treatment: marginalise
  interpolation: histfactory
  systematics:
    luminosity: {normalisation: 0.02, applies_to: [signal, diboson]}
  validation: {toys: 200, systematics: true}
  publish:
    quantity: cross_section
    luminosity: 100                   # per pb
    name: dσ/dpT
    unit: pb/GeV
    axes: {name: pT, unit: GeV}
  plot: {experiment: Toy experiment, log_y: true}

analyses:
  z:
    channels:
      ee: &signal
        data: "inputs/z.root:{channel}/data"
        migration: {source: "inputs/z.root:{channel}/migration", truth_axis: y}
        mc_truth: "inputs/z.root:{channel}/truth"
        backgrounds: &backgrounds
          top: {source: "inputs/z.root:{channel}/top", uncertainty: free}
          diboson: {source: "inputs/z.root:{channel}/diboson", uncertainty: 0.15}
      mumu: *signal
      emu:                            # no response: a control region
        data: "inputs/z.root:{channel}/data"
        backgrounds: *backgrounds
    systematics:
      electron_id: {normalisation: {up: 0.03, down: -0.02}, channels: ee, group: leptons}
      muon_id: {normalisation: 0.015, channels: mumu, group: leptons}
      scale:                          # scale_barrel, scale_endcap and scale_high_pt
        each: [barrel, endcap, high_pt]
        up: {migration: {object: "{channel}/migration_{each}_up"}}
        down: {migration: {object: "{channel}/migration_{each}_down"}}

  w:
    inputs:
      data: inputs/w.root:data
      migration: {source: "inputs/w.root:migration", truth_axis: y}
      mc_truth: inputs/w.root:truth
      backgrounds:
        diboson: {source: "inputs/w.root:diboson", uncertainty: 0.15}
        multijet: {source: "inputs/w.root:multijet", uncertainty: 0.2}
    systematics:
      muon_id: {normalisation: 0.0075, group: leptons}
      scale:
        each: [barrel, endcap, high_pt]
        up: {migration: {object: "migration_{each}_up"}}
        down: {migration: {object: "migration_{each}_down"}}
    validation: {toys: 1000}          # its tail is near the verdict's limit

derived:
  w_over_z: {ratio: [w, z], name: W / Z, plot: {experiment: Toy experiment}}
