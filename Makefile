PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint reference experiments-quick

demo: $(VENV)/.core
	$(BIN)/hashing demo

test: $(VENV)/.dev
	$(BIN)/hashing compile
	HASHING_IS_COMPILED=1 $(BIN)/python -m pytest -q --numprocesses auto --maxprocesses 4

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
