# The dependencies of pyproject.toml, for conda. Then install gpunfold: pip install --no-deps .
name: gpunfold
channels:
  - conda-forge
  - bioconda
dependencies:
  - python>=3.11
  - awkward>=2.8.2
  - h5py>=3.12.1
  - hepdata-lib>=0.21
  - hist>=2.8
  - iminuit>=2.30
  - jinja2>=3.1
  - matplotlib>=3.10.8
  - mplhep>=1.0
  - numpy>=2.2
  - pandas>=2.2.3
  - pyarrow>=20
  - pydantic>=2.11
  - pyyaml>=6
  - scipy>=1.15
  - snakemake>=9.27,<10
  - uhi>=1.2
  - uproot>=5.7.8
