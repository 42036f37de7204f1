PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: demo test test-long nights fuzz lint bench results

demo: .venv/.runtime
	@$(BIN)/kilowait demo

test: lint build/node_modules/ocpp-rpc
	$(BIN)/pytest -m "not long"

test-long: .venv/.dev
	$(BIN)/pytest -m long

nights: .venv/.dev
	$(BIN)/python tests/nights.py 1000

SECONDS ?= 300

fuzz: .venv/.dev
	$(BIN)/python tests/fuzz.py $(SECONDS)

DATA ?= ../shared/data

bench: .venv/.bench
	DATA=$(DATA) $(BIN)/python -m benchmarks

results: .venv/.runtime
	$(BIN)/python -m benchmarks.results $(DATA)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# An independent OCPP client. Without npm, its tests are skipped.
build/node_modules/ocpp-rpc:
	if command -v npm >/dev/null; then npm install --silent --no-save --prefix build ocpp-rpc@2.2.1; fi

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "kilowait needs Python 3.11 or later: run make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.runtime: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	@touch $@

.venv/.bench: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[bench]'
	@touch $@ .venv/.runtime

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[dev]'
	@touch $@ .venv/.runtime
