analyses:
  a:
    inputs:
      data: /work/shared/real/cms_jets/output-DATA-3.root:Standard/Eta_2.5-3.0/hreco
      migration:
        source: /work/shared/real/cms_jets/output-DATA-3.root:Standard/Eta_2.5-3.0/mt
        truth_axis: y
      mc_truth: /work/shared/real/cms_jets/output-DATA-3.root:Standard/Eta_2.5-3.0/mx
      mc_reco: /work/shared/real/cms_jets/output-DATA-3.root:Standard/Eta_2.5-3.0/my
