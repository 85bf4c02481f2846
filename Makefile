# `make quick` and `make test` work in a fresh clone: each builds the environment first.

VENV ?= .venv
CORES ?= all
# Larq needs NumPy 1, which has no wheels for Python 3.13 or later.
SUPPORTED = import sys; sys.exit(sys.version_info[:2] not in [(3, 11), (3, 12)])
PYTHON ?= $(shell for name in python3 python3.12 python3.11; do \
	$$name -c '$(SUPPORTED)' 2>/dev/null && echo $$name && exit; done; echo python3)
BIN = $(VENV)/bin
PIN = uv pip compile --quiet --python-version 3.11 --no-annotate --custom-compile-command 'make pin'

.PHONY: quick test lint env pin

quick: env
	$(BIN)/snakemake --cores $(CORES) --configfile workflow/configs/quick.yaml

test: $(VENV)/.development
	$(BIN)/pytest

lint: $(VENV)/.development
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

env: $(VENV)/.requirements

pin:
	$(PIN) pyproject.toml envs/requirements.in --output-file envs/requirements.txt
	$(PIN) envs/development.in --output-file envs/development.txt

$(VENV)/.requirements: envs/requirements.txt pyproject.toml
	@$(PYTHON) -c '$(SUPPORTED)' 2>/dev/null || { \
		echo "The pipeline needs Python 3.11 or 3.12, because Larq needs NumPy 1."; \
		echo "'$(PYTHON) --version' says: $$($(PYTHON) --version 2>&1)"; \
		echo "Install one of the two, and name it: make $(MAKECMDGOALS) PYTHON=/path/to/python3.12"; \
		exit 1; } >&2
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --requirement envs/requirements.txt --editable .
	@touch $@

$(VENV)/.development: $(VENV)/.requirements envs/development.txt
	$(BIN)/python -m pip install --quiet --requirement envs/development.txt
	@touch $@
