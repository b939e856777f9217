PYTHON ?= python3
BIN := .venv/bin
DATA ?= ../shared/data

.PHONY: demo test test-slow test-install lint stub docs bench bench-archive accuracy constraints

demo: .venv/.installed
	$(BIN)/dsde demo

test: .venv/.installed-dev
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m "not slow"

# Real networks, network namespaces and the soak.
test-slow: .venv/.installed-networks
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m slow

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	PYTHONPATH=. $(BIN)/lint-imports --no-cache

stub: .venv/.installed-dev
	$(BIN)/python -m docs.reference

docs: .venv/.installed-dev
	$(BIN)/mkdocs build --strict

bench: .venv/.installed
	$(BIN)/python -m benchmarks.speed $(DATA)/pets2009/vtest.avi

bench-archive: .venv/.installed
	$(BIN)/python -m benchmarks.archive $(DATA)/pets2009/vtest.avi

accuracy: .venv/.installed
	$(BIN)/python -m benchmarks.accuracy $(DATA)

# Pins what is installed now; run it in a fresh .venv, after the tests pass.
constraints:
	$(BIN)/pip list --format freeze --exclude dsde --exclude pip --exclude setuptools > constraints.txt

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install --quiet --constraint constraints.txt --editable .
	touch $@

.venv/.installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@ .venv/.installed

.venv/.installed-networks: .venv/.installed-dev
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev,networks]'
	touch $@
