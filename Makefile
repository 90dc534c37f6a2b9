# Every target sets up its own virtual environment, in .venv.
PYTHON ?= python3
# Installed first, so that pip can take a CPU build where one is on offer.
TORCH ?= torch==2.13.0
BIN := .venv/bin

.PHONY: demo test lint bench calibrate tutorials

demo: .venv/.tutorials
	$(BIN)/python -m pyro_pathspace.examples.demo

test: .venv/.test
	$(BIN)/python -m pytest -n 2 --dist worksteal

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/.startup
	for name in gradient paper mesh peers startup kalman comparison dosing unseen scaling chains; do $(BIN)/python -m benchmarks.$$name || exit; done

calibrate: .venv/.bench
	$(BIN)/python -m benchmarks.calibration

tutorials: .venv/.test
	$(BIN)/python -m tests.notebooks

.venv/.torch:
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet "$(TORCH)"
	touch $@

.venv/.tutorials .venv/.test .venv/.bench .venv/.startup: .venv/.%: pyproject.toml .venv/.torch
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
