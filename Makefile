# `make quick` and `make test` work in a fresh clone: each builds the environment first.

VENV ?= .venv
CORES ?= all
# Two timed jobs must not share a core, so its further hardware threads do not count.
TIMED ?= $$($(BIN)/python -c 'import psutil; print(psutil.cpu_count(logical=False) or 1)')
# Larq needs NumPy 1, which has no wheels for Python 3.13 or later.
SUPPORTED = import sys; sys.exit(sys.version_info[:2] not in [(3, 11), (3, 12)])
PYTHON ?= $(shell for name in python3 python3.12 python3.11; do \
	$$name -c '$(SUPPORTED)' 2>/dev/null && echo $$name && exit; done; echo python3)
DATA ?= results/outside-data
export STAIRVERIFY_TEST_DATA ?= $(abspath $(dir $(wildcard $(DATA)/complete)))
BIN = $(VENV)/bin
SNAKEMAKE = $(BIN)/snakemake --cores $(CORES)
ALONE = $(BIN)/python -m stairverify.experiment.alone .snakemake/publish.lock $(SNAKEMAKE) --nolock
# The pins are complete. Compiling afterwards uses every core and can skip the packages' tests.
INSTALL = $(BIN)/python -m pip install --quiet --no-deps --no-compile
PYTEST = $(BIN)/pytest --numprocesses auto --maxprocesses 4
PIN = uv pip compile --quiet --python-version 3.11 --no-annotate --custom-compile-command 'make pin'

.PHONY: quick paper publish restore snapshot resume regenerate reverify data test test-slow lint env kernels pin

quick: env
	$(SNAKEMAKE) --configfile workflow/configs/quick.yaml $(ARGS)

paper: env
	$(SNAKEMAKE) $(ARGS)

# The first line fails at once without the data. After any stop, run it again.
publish: env
	$(ALONE) fetch_authors fetch_datasets $(ARGS)
	$(ALONE) publish --resources timed=$(TIMED) $(ARGS)

restore: results/published/records.jsonl.gz env
	$(SNAKEMAKE) restore $(ARGS)

snapshot: env
	$(ALONE) snapshot $(ARGS)

resume: env
	$(SNAKEMAKE) resume $(ARGS)

regenerate: results/published/records.jsonl.gz env
	$(SNAKEMAKE) regenerate

reverify: results/published/records.jsonl.gz env
	$(SNAKEMAKE) all compare --configfile results/published/reverify.yaml $(ARGS)
	@cat results/reverify/agreement.txt

data: $(VENV)/.development
	PYTHONPATH=benchmarks $(BIN)/python -m outside_data $(DATA) $(ARGS)

test: $(VENV)/.development kernels
	$(PYTEST) --dist loadfile

test-slow: $(VENV)/.exporters
	$(PYTEST) -m slow

lint: $(VENV)/.development
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/snakefmt --line-length 100 --check Snakefile workflow/rules
	$(BIN)/snakemake --lint

env: $(VENV)/.requirements

# Once, so that parallel jobs do not each compile the search's loops.
kernels: env
	$(BIN)/python -c 'import stairverify.verifiers.branch_and_bound, stairverify.proof.integer_pass'

pin:
	$(PIN) --extra larq pyproject.toml envs/requirements.in --output-file envs/requirements.txt
	$(PIN) envs/development.in --output-file envs/development.txt

results/published/records.jsonl.gz:
	@echo "Nothing is published yet: 'make publish' runs and publishes." >&2
	@exit 1

$(VENV)/.requirements: envs/requirements.txt pyproject.toml
	@$(PYTHON) -c '$(SUPPORTED)' 2>/dev/null || { \
		echo "The pipeline needs Python 3.11 or 3.12, because Larq needs NumPy 1."; \
		echo "'$(PYTHON) --version' says: $$($(PYTHON) --version 2>&1)"; \
		echo "Install one of the two, and name it: make $(MAKECMDGOALS) PYTHON=/path/to/python3.12"; \
		exit 1; } >&2
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) --requirement envs/requirements.txt --editable .
	$(BIN)/python -m compileall -qq -j 0 -x '/tests?/' src $(VENV)/lib
	@touch $@

$(VENV)/.development: $(VENV)/.requirements envs/development.txt envs/micro.txt
	$(INSTALL) --requirement envs/development.txt
	-$(INSTALL) --requirement envs/micro.txt
	@touch $@

$(VENV)/.exporters: $(VENV)/.development envs/exporters.txt
	$(BIN)/python -m pip install --quiet --constraint envs/requirements.txt \
		$$(grep '^torch==' envs/exporters.txt)
	$(INSTALL) --requirement envs/exporters.txt
	@touch $@
