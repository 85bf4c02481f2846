# Reproduces arXiv 2211.14706: train, verify, tabulate. See docs/configuration.md.

from snakemake.utils import min_version

min_version("9.0")


report: "workflow/report/overview.rst"


include: "workflow/rules/common.smk"
include: "workflow/rules/data.smk"
include: "workflow/rules/train.smk"
include: "workflow/rules/verify.smk"
include: "workflow/rules/report.smk"
include: "workflow/rules/publish.smk"


rule all:
    default_target: True
    input:
        RECORDS,
        rules.tables.output,
        rules.plots.output,


onstart:
    admit()
    repair_snakemake()


onsuccess:
    tell_what_is_left_out()
    logger.info(f"The results of this run are in {RUN}/.")


onerror:
    logger.error(
        "Finished work is kept, and the same command goes on from here. "
        "The target `partial` makes tables from what there is."
    )
