PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet -c constraints.txt

.PHONY: setup run test bench wheel

setup: .venv/.installed

.venv/.installed: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(INSTALL) torch
	$(INSTALL) -e ".[demo,dev,sweep,tensorboard]"
	touch $@

run: setup
	$(BIN)/python train.py

test: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/pytest -q -n 2 --dist worksteal

bench: setup
	$(INSTALL) -e ".[bench]"
	$(BIN)/python -m benchmarks $(ONLY)

# Installs a wheel, and then the git URL, into new environments, and trains and predicts with each.
wheel: setup
	$(BIN)/python tests/installed.py wheel git
