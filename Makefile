PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
QUANTISED := .venv/.quantised
NEWEST := build/python3.14

# Python compiles and stores only the modules that it imports, which is a minute quicker than pip
# compiling them all.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo gpu-check sweep test test-all test-hub test-newest-python lint wheel-check

demo: $(READY)
	$(BIN)/python scripts/demo.py

test: $(READY)
	OMP_NUM_THREADS=1 $(BIN)/pytest -q --numprocesses 2 --dist loadfile -m "not slow"

test-all: $(QUANTISED)
	OMP_NUM_THREADS=1 $(BIN)/pytest -q --numprocesses 2 --dist loadfile

test-hub: $(READY)
	HF_HUB_OFFLINE=0 $(BIN)/pytest -q -m hub tests/solver

test-newest-python: $(NEWEST)/.ready
	OMP_NUM_THREADS=1 $(NEWEST)/bin/python -m pytest -q -m "not slow" tests/tape tests/pipelines/test_families.py \
		tests/pipelines/test_parity.py::test_the_stock_image_at_zero_tolerance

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

# conda-forge has a CPU build of torch for that Python.
$(NEWEST)/.ready: pyproject.toml
	micromamba create --yes --quiet --prefix ./$(NEWEST) --channel conda-forge python=3.14 pytorch-cpu pip
	$(NEWEST)/bin/python -m pip install --quiet --no-compile --editable . ftfy pytest sentencepiece
	touch $@
