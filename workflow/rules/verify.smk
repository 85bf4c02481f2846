rule verify:
    input:
        network=RUN / "networks/{network}.npz",
        summary=RUN / "networks/{network}.json",
        data=data_of,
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
        timed=1,
    params:
        job=lambda wildcards: json.dumps(asdict(job_of(wildcards))),
        methods=lambda wildcards: " ".join(job_of(wildcards).methods),
        code=job_code,
        packages=lambda wildcards: sources.verifier_versions(job_of(wildcards)),
    shell:
        step("verify", "{params.job:q} {input.network:q} {input.data:q} {output:q}")


rule collect:
    input:
        required=required_files(),
        optional=optional_files,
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
        code=sources.step_digest("report"),
    shell:
        step("collect", "{params.config:q} {output:q}")
