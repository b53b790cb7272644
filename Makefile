PYTHON ?= python3
BIN := .venv/bin
OLDEST := .venv-oldest
INSTALL := $(BIN)/pip install --quiet -c constraints.txt

.PHONY: setup run test types test-quick test-slow test-exhaustive test-oldest test-lanes gpu bench suite wheel

setup: .venv/.installed

.venv/.installed: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(INSTALL) torch
	$(INSTALL) -e ".[demo,dev,devices,gpu,label,onnx,sweep,tensorboard]"
	touch $@

run: setup
	$(BIN)/python train.py

test: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(MAKE) --no-print-directory -j 2 types test-quick

types: setup
	$(BIN)/mypy

test-quick: setup
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not slow"

test-slow: setup
	$(BIN)/pytest -q -n 2 --dist worksteal -m "slow and not exhaustive"

test-exhaustive: setup
	$(BIN)/pytest -q -n 2 --dist worksteal -m exhaustive

$(OLDEST)/.installed: pyproject.toml tests/floors.py
	$(PYTHON) -m venv --clear $(OLDEST)
	$(OLDEST)/bin/python tests/floors.py > $(OLDEST)/floors.txt
	$(OLDEST)/bin/pip install --quiet -c $(OLDEST)/floors.txt -e ".[demo,dev,devices,label,sweep,tensorboard]"
	touch $@

# The tests on the lowest version of every dependency that pyproject.toml allows.
test-oldest: $(OLDEST)/.installed
	$(OLDEST)/bin/pytest -q -n 2 --dist worksteal

# The kernels as they are compiled for AVX2 and for no vector extensions, on an x86 machine, with bounds checked.
test-lanes: setup
	NUMBA_CPU_NAME=haswell NUMBA_CPU_FEATURES=+avx2,+fma $(BIN)/pytest -q -n 2 tests/functional
	NUMBA_CACHE_DIR=$$(mktemp -d) NUMBA_BOUNDSCHECK=1 NUMBA_CPU_NAME=generic $(BIN)/pytest -q -n 2 tests/functional

# The GPU's tests and benchmarks. It installs nothing, and needs only torch, Numba, Lightning and pytest.
gpu:
	$(PYTHON) -c "import torch, triton; print(torch.cuda.get_device_name(), torch.__version__, triton.__version__)"
	$(PYTHON) -m pytest -q --confcutdir tests/gpu tests/gpu --deselect tests/gpu/test_interpreter.py -m "not slow"
	$(PYTHON) -m benchmarks --device cuda

bench: setup
	$(INSTALL) -e ".[bench]"
	$(BIN)/python -m benchmarks $(ONLY) $(if $(DEVICE),--device $(DEVICE))

suite: setup
	$(if $(DATA),,$(error Give the folder of the studies: make suite DATA=FOLDER))
	$(BIN)/python -m benchmarks.suite "$(DATA)" $(if $(BASELINES),--baselines) --only $(ONLY) --overrides $(ARGS)

# Installs a wheel, and then the git URL, into new environments, and trains and predicts with each.
wheel: setup
	$(BIN)/python tests/installed.py wheel git
