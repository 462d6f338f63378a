# gpunfold run CONFIG --profile htcondor, on a pool with a shared file system.
executor: htcondor
jobs: 200
# The most that one grouped job asks for.
cores: 4
latency-wait: 60
# A retry gets more memory.
retries: 1
keep-going: true
default-resources:
  getenv: true
  htcondor_request_disk_mb: 1000
# Small jobs are submitted together: this many independent sets of each group.
group-components:
  - fill=4
  - prepare=8
  - fit=8
  - toys=4
  - present=8
