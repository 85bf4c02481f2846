"""The steps of the Snakemake pipeline: data, training, verification jobs, tables and plots."""
