# snakemake --profile profiles/slurm; see docs/cluster.md.
# Each rule computes its own memory and run time, and doubles them on a retry.
executor: slurm
jobs: 200
retries: 2
latency-wait: 60
resources:
  gurobi: 2 # jobs that may hold a Gurobi licence at once
