PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

KERNEL_TESTS = tests/autoencoder tests/evaluation tests/exact tests/hamming tests/index tests/ivf \
	tests/qp tests/refinement tests/search tests/models/test_surprises.py tests/runtime/test_kernel_code.py
# These start other processes or use Dask, which takes long and reaches the same kernels.
OTHER_PROCESSES = test_shards or test_changing_clusters or test_folders or dask or on_a_cluster or avx512 or other_cpus
# These fit or build many times over, with kernels that the other tests reach too.
MANY_FITS = test_tuning or test_extending or test_pipelines_and_labels or as_good_as_scoring or costs_no_recall

.PHONY: demo test test-bounds lint reference experiments-quick

demo: $(VENV)/.core
	$(BIN)/hashing demo

test: $(VENV)/.dev
	$(BIN)/hashing compile
	HASHING_IS_COMPILED=1 $(BIN)/python -m pytest -q --numprocesses auto --maxprocesses 4

test-bounds: $(VENV)/.dev
	NUMBA_BOUNDSCHECK=1 $(BIN)/python -m pytest -q --numprocesses auto --maxprocesses 4 \
		$(KERNEL_TESTS) -k "not ($(OTHER_PROCESSES) or $(MANY_FITS))"

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

reference: $(VENV)/.dev
	$(BIN)/python docs/write_reference.py

experiments-quick: $(VENV)/.dev
	$(BIN)/python -m experiments all --quick --out results/quick

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@
