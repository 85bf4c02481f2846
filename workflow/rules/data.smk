# The only rules that use the network, so they run where Snakemake does. A download is checked by
# digest and always the same: other rules read it as `ancient`.


rule fetch_data:
    input:
        data_file,
    output:
        RUN / "data/{dataset}.npz",
    log:
        LOGS / "fetch_{dataset}.log",
    wildcard_constraints:
        dataset="|".join(DATASETS),
    localrule: True
    conda:
        CONDA_ENVIRONMENT
    threads: 1
    resources:
        mem_mb=1500,
        runtime=30,
    params:
        dataset=untracked(lambda wildcards: DATASETS[wildcards.dataset]),
        folder=untracked(lambda wildcards: datasets.folder_of(config, DATASETS[wildcards.dataset])),
    shell:
        step("fetch_data", "{params.dataset:q} {params.folder:q} {output:q}")


rule fetch_datasets:
    input:
        [stored(dataset) for dataset in plan.datasets(config).values()],
    localrule: True


rule fetch_mnist:
    input:
        stored("mnist"),
    localrule: True


rule fetch_authors:
    output:
        AUTHORS,
    log:
        LOGS / "fetch_authors.log",
    localrule: True
    conda:
        CONDA_ENVIRONMENT
    threads: 1
    resources:
        mem_mb=500,
        runtime=30,
    params:
        file=untracked(lambda wildcards: config["authors_file"]),
    shell:
        step("fetch_authors", "{params.file:q} {output:q}")


# Where the authors' network is optional, the jobs on it depend on whether it can be had.
checkpoint look_for_authors:
    output:
        RUN / authors.NOTE,
    log:
        LOGS / "look_for_authors.log",
    localrule: True
    conda:
        CONDA_ENVIRONMENT
    threads: 1
    resources:
        mem_mb=500,
        runtime=30,
    params:
        file=json.dumps(config["authors_file"]),
        run=RUN,
    shell:
        step("look_for_authors", "{params.file:q} {params.run:q}")
