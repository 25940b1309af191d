PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
QUANTISED := .venv/.quantised

# Python compiles and stores only the modules that it imports, which is a minute quicker than pip
# compiling them all.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo gpu-check sweep test test-all test-hub lint wheel-check

demo: $(READY)
	$(BIN)/python scripts/demo.py

test: $(READY)
	OMP_NUM_THREADS=1 $(BIN)/pytest -q --numprocesses 2 --dist loadfile -m "not slow"

test-all: $(QUANTISED)
	OMP_NUM_THREADS=1 $(BIN)/pytest -q --numprocesses 2 --dist loadfile

test-hub: $(READY)
	HF_HUB_OFFLINE=0 $(BIN)/pytest -q -m hub tests/solver

# It installs nothing, since a machine with a GPU often has its own torch and no network.
gpu-check:
	scripts/gpu_check.sh $(or $(wildcard $(BIN)/python),$(PYTHON)) $(if $(QUICK),--quick) $(MODEL:%=--model %)

sweep: $(READY)
	$(BIN)/python scripts/support_sweep.py

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel-check: $(READY)
	scripts/check_install.sh quick

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable ".[dev]"
	touch $@

$(QUANTISED): requirements-quantised.txt $(READY)
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt --requirement $<
	touch $@
