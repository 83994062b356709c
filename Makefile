# Each target builds the virtual environment that it needs.
PYTHON ?= python3
VENV ?= .venv
PINS ?=
SLOW ?= slow
TESTS ?= tests notebooks/fisher.ipynb
BIN := $(VENV)/bin

.PHONY: paper test test-slow lint bench device device-smoke cuda notebooks clean

paper: $(VENV)/.has-base
	$(BIN)/fpejax paper

test: $(VENV)/.has-test
	$(BIN)/pytest -n 2 --dist loadgroup -m "not slow" --nbmake $(TESTS)

test-slow: $(VENV)/.has-test
	$(BIN)/pytest -n 2 -m "$(SLOW)" tests

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.has-bench
	$(BIN)/python -m bench

# This one installs nothing, so that it runs on a machine with a card and no network.
device:
	$(PYTHON) -m bench.device $(ARGS)

device-smoke: $(VENV)/.has-device
	$(if $(FPEJAX_TEST_CACHE),XDG_CACHE_HOME=$(FPEJAX_TEST_CACHE)) $(BIN)/python -m bench.device --smoke $(ARGS)

cuda: .venv-cuda/.has-cuda
	.venv-cuda/bin/python -m bench.cuda $(ARGS)

notebooks: $(VENV)/.has-test
	$(if $(FPEJAX_TEST_CACHE),XDG_CACHE_HOME=$(FPEJAX_TEST_CACHE)) $(BIN)/pytest -n 2 --nbmake --overwrite notebooks

clean:
	rm -rf $(VENV) .venv-cuda paper

$(VENV)/.has-base: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable . $(PINS)
	$(BIN)/python -m compileall -q fpejax
	touch $@

$(VENV)/.has-%: $(VENV)/.has-base
	$(BIN)/python -m pip install --quiet --editable ".[$*]" $(PINS)
	touch $@

.venv-cuda/.has-cuda: pyproject.toml
	$(PYTHON) -m venv .venv-cuda
	.venv-cuda/bin/python -m pip install --quiet --editable . jax==0.10.2 jax-cuda12-plugin==0.10.2 nvidia-cuda-nvcc-cu12
	touch $@
