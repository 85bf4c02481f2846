# Snakemake reads this by itself, also together with profiles/slurm.
keep-going: true
rerun-incomplete: true
show-failed-logs: true
scheduler: greedy # the default solves an integer program each time a job ends
