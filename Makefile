PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.ready

.PHONY: setup demo docs lint pytest test test-fast test-oldest

setup: $(READY)

# Little of what is installed is ever imported, so Python compiles that part, and keeps it.
unexport PYTHONDONTWRITEBYTECODE
PIP := $(BIN)/pip install --quiet --no-compile
PROJECT := --constraint constraints.txt --editable '.[dev]'

# torch goes first, so that no other package chooses its build. uv is quicker for the rest, but it
# does not read pip's settings, so behind a mirror pip takes over.
$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(PIP) $$(grep -E '^(torch|uv)==' constraints.txt)
	$(BIN)/uv pip install --quiet --python $(BIN)/python $(PROJECT) || $(PIP) $(PROJECT)
	touch $@

demo: $(READY)
	$(BIN)/python -m recipes.demo

# With the venv on the path, the API pages find ruff to lay out their signatures.
docs: $(READY)
	PATH="$(abspath $(BIN)):$$PATH" NO_MKDOCS_2_WARNING=1 mkdocs build

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

pytest: $(READY)
	$(BIN)/pytest --numprocesses 2 --dist worksteal

test: docs lint pytest

# Each update rule against its reference, torch's contracts, and the releases' programs and states.
FAST_OPTIM := averaging contracts kernels like_torch prox_adam prox_skipping prox_soap proximal_point
FAST := $(FAST_OPTIM:%=tests/optim/test_%.py) tests/prox tests/solvers/test_solvers.py \
	tests/test_architecture.py tests/test_released_programs.py tests/test_released_states.py

test-fast: $(READY)
	$(BIN)/pytest --numprocesses 2 --dist worksteal $(FAST)

# The floors of pyproject.toml. It is not part of CI, since that torch is a download of gigabytes.
# torchao does not import on it, and transformers would try.
OLDEST := .venv-oldest

$(OLDEST)/.ready: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(OLDEST)
	grep -v -E '^(torch|lightning|pytorch-lightning)==' constraints.txt > $(OLDEST)/constraints.txt
	$(OLDEST)/bin/pip install --quiet --constraint $(OLDEST)/constraints.txt --editable '.[dev]' \
		torch==2.7.0 lightning==2.5.3 pytorch-lightning==2.5.3
	$(OLDEST)/bin/pip uninstall --quiet --yes torchao
	touch $@

test-oldest: $(OLDEST)/.ready
	$(OLDEST)/bin/pytest --numprocesses 2 --dist worksteal
