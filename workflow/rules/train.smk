rule train:
    input:
        data=data_of,
    output:
        RUN / "weights/{network}.npz",
    log:
        LOGS / "train/{network}.log",
    conda:
        CONDA_ENVIRONMENT
    threads: 1
    resources:
        mem_mb=growing(2500),
        runtime=training_minutes,
    params:
        recipe=recipe,
        code=sources.step_digest("train"),
        packages=sources.training_versions(),
    shell:
        step("train", "{params.recipe:q} {input.data:q} {output:q}")


rule export:
    input:
        weights=rules.train.output,
        data=data_of,
    output:
        network=RUN / "networks/{network}.npz",
        summary=RUN / "networks/{network}.json",
    log:
        LOGS / "export/{network}.log",
    wildcard_constraints:
        network=names_of(trained=True),
    conda:
        CONDA_ENVIRONMENT
    threads: 1
    resources:
        mem_mb=growing(2500),
        runtime=growing(10),
    params:
        recipe=recipe,
        floor=lambda wildcards: plan.min_accuracy(config, wildcards.network),
        code=sources.step_digest("export"),
    shell:
        step(
            "export",
            "{params.recipe:q} {params.floor} {input.weights:q} {input.data:q} {output.network:q}",
        )


rule import_network:
    input:
        source=source_of,
        data=data_of,
    output:
        network=RUN / "networks/{network}.npz",
        summary=RUN / "networks/{network}.json",
    log:
        LOGS / "import_network/{network}.log",
    wildcard_constraints:
        network=names_of(trained=False),
    conda:
        CONDA_ENVIRONMENT
    threads: 1
    resources:
        mem_mb=growing(2500),
        runtime=growing(10),
    params:
        entry=lambda wildcards: json.dumps(plan.network_entry(config, wildcards.network)),
        code=import_digest,
    shell:
        step(
            "import_network",
            "{params.entry:q} {input.source:q} {input.data:q} {output.network:q}",
        )
