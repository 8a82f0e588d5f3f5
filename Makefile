# Each target sets up what it needs in .venv. PYTHON chooses the interpreter that makes it.
PYTHON ?= python3
BIN := .venv/bin
PLUGINS := $(wildcard plugins/abmda-*)
SOURCES := $(shell find abmda -name '*.py')
SHARED ?= ../shared

.PHONY: demo test lint cases clean

demo: .venv/product .venv/kernels
	$(BIN)/python examples/demo.py

test: .venv/everything .venv/kernels
	$(BIN)/python -m pytest -n 2 --dist loadfile

lint: .venv/everything
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy abmda $(wildcard $(PLUGINS:%=%/abmda_*)) examples benchmarks

# The cases with known answers are not part of this repository: SHARED says where they are.
cases: .venv/everything .venv/kernels
	$(BIN)/python benchmarks/cases.py $(SHARED)

clean:
	rm -rf .venv out .hypothesis .mypy_cache .pytest_cache .ruff_cache
	find . -name __pycache__ -prune -exec rm -r {} +

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/product: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/everything: pyproject.toml $(PLUGINS:%=%/pyproject.toml) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]' $(PLUGINS:%=--editable %)
	touch $@ .venv/product

# numba does not notice a change in a file that a cached kernel calls into.
.venv/kernels: $(SOURCES) | $(BIN)/python
	find abmda -name '*.nb[ic]' -delete
	touch $@
