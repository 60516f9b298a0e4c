PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q -n auto --maxprocesses 4

.PHONY: demo test test-slow test-oldest gpu-check lint bench accuracy random-models hidden-errors two-engines paper notebooks docs

demo: $(VENV)/.base
	$(BIN)/jaxmc solve kuramoto --tol 1e-4

# Tests of answers run on the compiler's own settings. The rest is mostly compiling, which the option halves.
test: $(VENV)/.dev
	$(PYTEST) --dist loadfile -m "as_users and not slow"
	$(PYTEST) --dist loadfile --quick-compiler

test-slow: $(VENV)/.dev
	$(PYTEST) -m slow
	JAXMC_SMALL=1 $(PYTEST) --nbmake notebooks

test-oldest: $(VENV)-oldest/.ready
	$(<D)/bin/python -m pytest -q tests/jax/test_internals.py tests/jax/devices/test_settings.py

gpu-check: $(VENV)-gpu-check/.ready
	$(<D)/bin/python -m experiments.gpu_check $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.bench
	$(BIN)/python -m experiments.bench

accuracy: $(VENV)/.base
	$(BIN)/python -m experiments.accuracy

random-models: $(VENV)/.base
	$(BIN)/python -m experiments.random_models $(ARGS)

two-engines: $(VENV)/.base
	$(BIN)/python -m experiments.two_engines $(ARGS)

hidden-errors: $(VENV)/.base
	$(BIN)/python -m experiments.hidden_errors $(ARGS)

paper: $(VENV)/.base
	$(BIN)/python -m experiments.paper

notebooks: $(VENV)/.dev
	$(BIN)/python -m pytest -q --nbmake --nbmake-timeout 1800 --overwrite notebooks

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(None if sys.version_info >= (3, 11) else "jaxmc needs Python 3.11 or newer: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e .
	@touch $@

$(VENV)/.dev $(VENV)/.bench $(VENV)/.docs: $(VENV)/.%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e ".[$*]"
	@touch $@

# These extras pin JAX, so each has an environment of its own.
$(VENV)-%/.ready: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install -q -e ".[$*]"
	@touch $@
