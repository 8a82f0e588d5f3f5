# Each target sets up what it needs in .venv. PYTHON chooses the interpreter that makes it.
PYTHON ?= python3
BIN := .venv/bin
PLUGINS := $(wildcard plugins/abmda-*)
SHARED ?= ../shared

.PHONY: demo test test-slow lint cases clean

demo: .venv/product
	$(BIN)/python examples/demo.py

test: .venv/everything
	$(BIN)/abmda compile
	$(BIN)/python -m pytest -n 2 --dist worksteal -m "not slow"

test-slow: .venv/everything
	$(BIN)/python -m pytest -n 2 --dist worksteal -m slow

lint: .venv/everything
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy abmda $(wildcard $(PLUGINS:%=%/abmda_*)) examples benchmarks

# The cases with known answers are not part of this repository: SHARED says where they are.
cases: .venv/everything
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
