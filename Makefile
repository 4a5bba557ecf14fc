PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
EXTRAS := .venv-extras
LOWEST := .venv-lowest
# Tested beside the one in constraints.txt, which is the one that the pinned torch asks for.
NEWEST_TRITON := 3.9.0

.PHONY: run test test-slow test-gpu test-extras test-packages test-mock-gpu test-lowest lint figures bench setup

run: $(READY)
	$(BIN)/sfim-train $(ARGS)

test: $(READY)
	$(BIN)/pytest -m 'not slow' $(ARGS)

test-slow: $(READY)
	$(BIN)/pytest -m slow $(ARGS)

# It installs nothing. Unless PYTHON is given, it takes the interpreter of .venv if there is one.
test-gpu:
	@$(if $(filter file,$(origin PYTHON)),$(or $(wildcard $(BIN)/python),$(PYTHON)),$(PYTHON)) tests/gpu/run.py $(ARGS)

test-extras: test-packages test-mock-gpu test-lowest

test-packages: $(EXTRAS)/.ready
	TRITON_INTERPRET=1 $(EXTRAS)/bin/pytest tests/extras $(ARGS)
	TRITON_INTERPRET=1 PYTHONPATH=$(EXTRAS)/newest $(EXTRAS)/bin/pytest tests/extras/test_triton.py

test-mock-gpu: $(EXTRAS)/.ready
	TRITON_INTERPRET=1 PYTHONPATH="$(CURDIR)/tests/mock_gpu" $(EXTRAS)/bin/pytest tests/mock_gpu $(ARGS)

test-lowest: $(LOWEST)/.ready
	$(LOWEST)/bin/pytest -m 'not slow' $(ARGS)
	TRITON_INTERPRET=1 $(LOWEST)/bin/pytest tests/extras/test_triton.py

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/python scripts/check_assignments.py sfim_torch scripts
	$(BIN)/mypy

figures: $(READY)
	$(BIN)/sfim-figures $(ARGS)

bench: $(READY)
	$(BIN)/pip install --quiet -c constraints.txt -e ".[triton]"
	$(BIN)/python scripts/bench.py $(ARGS)

setup: $(READY)

$(READY): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(0 if (3, 11) <= sys.version_info < (3, 14) else "Python 3.11 to 3.13 is needed: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@

# DeepMIMO needs an older NumPy than the tested one, so that pin is left out here.
$(EXTRAS)/.ready: pyproject.toml constraints.txt tests/extras/requirements.txt
	$(PYTHON) -m venv $(EXTRAS)
	grep -v '^numpy==' constraints.txt > $(EXTRAS)/constraints.txt
	$(EXTRAS)/bin/pip install --quiet -c $(EXTRAS)/constraints.txt -r tests/extras/requirements.txt -e ".[triton]"
	$(EXTRAS)/bin/pip install --quiet --no-deps --upgrade --target $(EXTRAS)/newest triton==$(NEWEST_TRITON)
	touch $@

# The lowest versions that pyproject.toml allows. Some of them need Python 3.11.
$(LOWEST)/.ready: pyproject.toml scripts/lowest_versions.py
	$(PYTHON) -m venv $(LOWEST)
	$(PYTHON) scripts/lowest_versions.py > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/pip install --quiet -c $(LOWEST)/constraints.txt -e ".[triton,joblib,submitit]" pytest pytest-xdist ipython
	touch $@
