rule verify:
    input:
        network=RUN / "networks/{network}.npz",
        mnist=ancient(MNIST),
    output:
        RUN / "records/{experiment}/{network}/{epsilon}/{first}-{last}.jsonl",
    log:
        LOGS / "verify/{experiment}/{network}/{epsilon}/{first}-{last}.log",
    retries: 2
    conda:
        CONDA_ENVIRONMENT
    threads: 1
    resources:
        mem_mb=job_megabytes,
        runtime=job_minutes,
        gurobi=lambda wildcards: int(job_of(wildcards).solver == "gurobi"),
    params:
        job=lambda wildcards: json.dumps(asdict(job_of(wildcards))),
        code=lambda wildcards: plan.verifier_digest(wildcards.experiment),
    shell:
        step("verify", "{params.job:q} {input.network:q} {input.mnist:q} {output:q}")


rule collect:
    input:
        records=[job.path(RUN) for job in plan.jobs(config)],
        networks=expand(
            RUN / "networks/{network}.{suffix}",
            suffix=["npz", "json"],
            network=plan.network_names(config, *config["experiments"]),
        ),
    output:
        RECORDS,
    log:
        LOGS / "collect.log",
    conda:
        CONDA_ENVIRONMENT
    threads: 1
    resources:
        mem_mb=results_megabytes,
        runtime=growing(15),
    params:
        config=lambda wildcards: json.dumps(config),
        code=plan.code_digest("results", "consistency"),
    shell:
        step("collect", "{params.config:q} {output:q}")
