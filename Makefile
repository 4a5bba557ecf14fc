PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
EXTRAS := .venv-extras
LOWEST := .venv-lowest
PRINT_SITE := -c 'import site; print(site.getsitepackages()[0])'
# Tested beside the one in constraints.txt, which is the one that the pinned torch asks for.
NEWEST_TRITON := 3.9.0
EXTRAS_PYTEST := TRITON_INTERPRET=1 $(EXTRAS)/bin/python -m pytest
# In the usual place, this release of Numba would overwrite the kernels that the tested one has compiled.
LOWEST_PYTEST := NUMBA_CACHE_DIR="$(CURDIR)/$(LOWEST)/numba" $(LOWEST)/bin/pytest

.PHONY: run test test-slow test-gpu test-extras test-packages test-tritons test-mock-gpu test-lowest
.PHONY: lint docs tutorials figures bench setup setup-extras

run: $(READY)
	$(BIN)/sfim-train $(ARGS)

test: $(READY)
	$(BIN)/pytest -m 'not slow' $(ARGS)

test-slow: $(READY)
	$(BIN)/pytest -m slow $(ARGS)

# It installs nothing. Unless PYTHON is given, it takes the interpreter of .venv if there is one.
test-gpu:
	@$(if $(filter file,$(origin PYTHON)),$(or $(wildcard $(BIN)/python),$(PYTHON)),$(PYTHON)) tests/gpu/run.py $(ARGS)

test-extras: test-packages test-tritons test-mock-gpu test-lowest

# Sionna RT, DeepMIMO, Weights & Biases, Optuna, Triton, the MATLAB example and NEC-2. It needs Debian's libllvm19,
# octave and nec2c, and 2 GB.
test-packages: $(EXTRAS)/.ready
	$(EXTRAS_PYTEST) tests/extras $(ARGS)

# The lowest and the newest release. test-packages has the pinned one.
test-tritons: $(EXTRAS)/.ready $(LOWEST)/.ready
	TRITON_INTERPRET=1 $(LOWEST_PYTEST) tests/extras/test_triton.py $(ARGS)
	PYTHONPATH=$(EXTRAS)/newest $(EXTRAS_PYTEST) tests/extras/test_triton.py $(ARGS)

# Whole runs on two mock CUDA devices. It needs the CPU build of torch, and g++.
test-mock-gpu: $(EXTRAS)/.ready
	PYTHONPATH="$(CURDIR)/tests/mock_gpu" $(EXTRAS_PYTEST) tests/mock_gpu $(ARGS)

# `make test` with the lowest versions that pyproject.toml allows. It needs Python 3.11, and 6 GB.
test-lowest: $(LOWEST)/.ready
	$(LOWEST_PYTEST) -p extras.lowest_selection -m 'not slow' $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/python scripts/check_assignments.py sfim_torch scripts
	$(BIN)/mypy

docs: $(READY)
	$(BIN)/python scripts/settings_page.py
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --doctree-dir build/doctrees docs build/site
	@echo "Open build/site/index.html"

tutorials: $(READY)
	$(BIN)/python scripts/tutorials.py $(ARGS)

figures: $(READY)
	$(BIN)/sfim-figures $(ARGS)

bench: $(READY)
	$(BIN)/pip install --quiet -c constraints.txt -e ".[triton]"
	$(BIN)/python scripts/bench.py $(ARGS)

setup: $(READY)

# The first import compiles the mock devices.
setup-extras: $(LOWEST)/.ready $(EXTRAS)/.ready
	PYTHONPATH=tests/mock_gpu $(EXTRAS)/bin/python -c 'import mock_cuda'

$(READY): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(0 if (3, 11) <= sys.version_info < (3, 14) else "Python 3.11 to 3.13 is needed: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@

# It takes from .venv what that has. DeepMIMO needs an older NumPy than the tested one, so that pin is left out here.
$(EXTRAS)/.ready: $(READY) tests/extras/requirements.txt
	$(BIN)/python -m venv --clear --without-pip $(EXTRAS)
	echo "import site; site.addsitedir('$$($(BIN)/python $(PRINT_SITE))')" > "$$($(EXTRAS)/bin/python $(PRINT_SITE))/base.pth"
	grep -v '^numpy==' constraints.txt > $(EXTRAS)/constraints.txt
	$(EXTRAS)/bin/python -m pip install --quiet -c $(EXTRAS)/constraints.txt -r tests/extras/requirements.txt triton
	$(EXTRAS)/bin/python -m pip install --quiet --no-deps --upgrade --target $(EXTRAS)/newest triton==$(NEWEST_TRITON)
	touch $@

# The lowest versions that pyproject.toml allows. Some of them need Python 3.11.
$(LOWEST)/.ready: pyproject.toml scripts/lowest_versions.py
	$(PYTHON) -m venv $(LOWEST)
	$(PYTHON) scripts/lowest_versions.py > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/pip install --quiet -c $(LOWEST)/constraints.txt -e ".[triton,joblib,submitit]" pytest pytest-xdist ipython
	touch $@
