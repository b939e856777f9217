PYTHON ?= python3
BIN := .venv/bin
DATA ?= ../shared/data
# The pins are Linux's. Some have no wheel for a Mac, which takes the newest releases that have one.
PINS ?= $(if $(filter Linux,$(shell uname)),--constraint constraints.txt,--prefer-binary)

.PHONY: demo test test-slow test-networks test-install lint stub docs bench bench-archive scoreboard accuracy constraints

demo: .venv/.installed
	$(BIN)/dsde demo

test: .venv/.installed-dev
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m "not slow"

# Real networks, network namespaces, the soak and the joined falls.
test-slow: .venv/.installed-networks
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m slow

# The slow tests that run real pretrained models. The others would take CI past 40 minutes.
test-networks: .venv/.installed-networks
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m slow tests/networks tests/methods

# The built wheel, on the newest and on the lowest versions that it allows.
test-install: .venv/.installed-dev
	$(BIN)/python -m tests.install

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
	$(BIN)/python -m benchmarks.quiet $(DATA)/pets2009/vtest.avi
	$(BIN)/python -m benchmarks.planning
	$(BIN)/python -m benchmarks.search

bench-archive: .venv/.installed
	$(BIN)/python -m benchmarks.archive $(DATA)/pets2009/vtest.avi

scoreboard: .venv/.installed
	$(BIN)/python -m benchmarks.scoreboard $(DATA)

# The scoreboard, with every method and baseline, written into docs/accuracy.md.
accuracy: .venv/.installed
	$(BIN)/python -m benchmarks.scoreboard $(DATA) --methods '*' --studies '*' --write

# Pins every extra, and keeps the pins that still fit. UPGRADE=--upgrade takes the newest.
constraints: .venv/.installed-dev
	$(BIN)/uv pip compile --quiet --all-extras --python-version 3.11 --no-annotate \
		--no-header --no-emit-package setuptools $(UPGRADE) --output-file constraints.txt pyproject.toml

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install --quiet $(PINS) --editable .
	touch $@

.venv/.installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install --quiet $(PINS) --editable '.[dev]'
	touch $@ .venv/.installed

.venv/.installed-networks: .venv/.installed-dev
	$(BIN)/pip install --quiet $(PINS) --editable '.[dev,networks]'
	touch $@
