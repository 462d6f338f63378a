# gpunfold run CONFIG --profile slurm [--default-resources slurm_partition=NAME slurm_account=NAME]
executor: slurm
jobs: 200
# The most that one grouped job asks for.
cores: 4
latency-wait: 60
# A retry gets more memory and time.
retries: 1
keep-going: true
# Small jobs are submitted together: this many independent sets of each group.
group-components:
  - fill=4
  - prepare=8
  - fit=8
  - toys=4
  - present=8
