rule tables:
    input:
        RECORDS,
    output:
        TABLES,
    log:
        LOGS / "tables.log",
    conda:
        CONDA_ENVIRONMENT
    threads: 1
    resources:
        mem_mb=results_megabytes,
        runtime=growing(15),
    params:
        run=RUN,
        code=sources.step_digest("report"),
    shell:
        step("tables", "{input:q} {params.run:q}")


rule plots:
    input:
        RECORDS,
    output:
        PLOTS,
    log:
        LOGS / "plots.log",
    conda:
        CONDA_ENVIRONMENT
    threads: 1
    resources:
        mem_mb=results_megabytes,
        runtime=growing(15),
    params:
        run=RUN,
        code=sources.step_digest("report"),
    shell:
        step("plots", "{input:q} {params.run:q}")


# Tables from an unfinished run, with their counts, in results/<run>/partial/.
rule partial:
    log:
        LOGS / "partial.log",
    localrule: True
    conda:
        CONDA_ENVIRONMENT
    threads: 1
    resources:
        mem_mb=results_megabytes,
        runtime=15,
    params:
        config=lambda wildcards: json.dumps(config),
        run=RUN,
    shell:
        step("partial", "{params.config:q} {params.run:q}")
