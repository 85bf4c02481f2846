# The only rules that use the network, so they run where Snakemake does. Their output is checked
# by digest and always the same: other rules read it as `ancient`.


rule fetch_mnist:
    output:
        MNIST,
    log:
        LOGS / "fetch_mnist.log",
    localrule: True
    conda:
        CONDA_ENVIRONMENT
    threads: 1
    resources:
        mem_mb=1500,
        runtime=30,
    params:
        folder=untracked(config["mnist_folder"] or os.getenv("STAIRVERIFY_MNIST")),
    shell:
        step("fetch_mnist", "{params.folder:q} {output:q}")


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
        file=untracked(config["authors_file"]),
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
