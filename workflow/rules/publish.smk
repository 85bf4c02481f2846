# No rule declares a file in results/published/ as its output. So no other target can write
# there, and Snakemake does not delete the old publication before the new one is complete.


# Copy the finished run to results/published/.
rule publish:
    input:
        rules.tables.output,
        rules.plots.output,
        records=RECORDS,
    log:
        LOGS / "publish.log",
    localrule: True
    conda:
        CONDA_ENVIRONMENT
    threads: 1
    resources:
        mem_mb=results_megabytes,
        runtime=15,
    params:
        folder=PUBLISHED,
    shell:
        step("publish", "{input.records:q} {params.folder:q}")


# Start this run from the published one. The data come first, or their arrival would retrain all.
rule restore:
    input:
        records=PUBLISHED / RECORDS.name,
        data=rules.fetch_datasets.input,
    log:
        LOGS / "restore.log",
    localrule: True
    conda:
        CONDA_ENVIRONMENT
    threads: 1
    resources:
        mem_mb=results_megabytes,
        runtime=15,
    params:
        config=lambda wildcards: json.dumps(config),
        folders=lambda wildcards, input: [Path(input.records).parent, RUN],
    shell:
        step("restore", "{params.config:q} {params.folders:q}")


# Copy an unfinished run's networks and records to results/<run>.snapshot/.
rule snapshot:
    log:
        LOGS / "snapshot.log",
    localrule: True
    conda:
        CONDA_ENVIRONMENT
    threads: 1
    resources:
        mem_mb=results_megabytes,
        runtime=15,
    params:
        config=lambda wildcards: json.dumps(config),
        folders=[RUN, SNAPSHOT],
    shell:
        step("snapshot", "{params.config:q} {params.folders:q}")


use rule restore as resume with:
    input:
        records=SNAPSHOT / RECORDS.name,
        data=rules.restore.input.data,
    log:
        LOGS / "resume.log",
    localrule: True


# Make the tables and plots again from the published records, in results/regenerated/.
rule regenerate:
    input:
        PUBLISHED / RECORDS.name,
    log:
        "results/regenerated/regenerate.log",
    localrule: True
    conda:
        CONDA_ENVIRONMENT
    threads: 1
    resources:
        mem_mb=results_megabytes,
        runtime=15,
    params:
        folder="results/regenerated",
    shell:
        step("regenerate", "{input:q} {params.folder:q}")


# Compare this run's verdicts with the published ones on the same networks.
rule compare:
    input:
        records=RECORDS,
        published=PUBLISHED / RECORDS.name,
    output:
        RUN / "agreement.txt",
    log:
        LOGS / "compare.log",
    localrule: True
    conda:
        CONDA_ENVIRONMENT
    threads: 1
    resources:
        mem_mb=results_megabytes,
        runtime=15,
    params:
        code=sources.step_digest("report"),
    shell:
        step("compare", "{input.records:q} {input.published:q} {output:q}")
