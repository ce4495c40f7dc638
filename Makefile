# Each target makes .venv first if need be. PYTHON chooses the interpreter for that: 3.11 or newer.
PYTHON ?= $(shell python3.11 -c 'print("python3.11")' 2>/dev/null || echo python3)
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
# Many tests start Python anew, so they gain from cached bytecode.
TESTING := OMP_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE=
PYTEST := python -m pytest -n 2 --dist worksteal

.PHONY: run test test-slow lint wheel-check test-newest test-oldest

run: .venv/.run
	$(BIN)/python infer.py input=sample output=outputs/sample overwrite=true

test: lint
	$(TESTING) $(BIN)/$(PYTEST) -m "not slow"

test-slow: .venv/.dev
	$(TESTING) $(BIN)/$(PYTEST) -m slow

lint: .venv/.dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

# The tests on Python 3.13, with the newest release of every library. PYENV_VERSION matters only to pyenv.
test-newest: .venv/.uv
	$(BIN)/uv venv --quiet --clear --python "$$(PYENV_VERSION=3.13 python3.13 -c 'import sys; print(sys.executable)')" .venv-newest
	$(BIN)/uv pip install --quiet --python .venv-newest --editable ".[dev]"
	$(TESTING) .venv-newest/bin/$(PYTEST)

# A short run with the lower bound of every dependency.
test-oldest: .venv/.uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv-oldest
	$(BIN)/uv pip install --quiet --python .venv-oldest --resolution lowest-direct --editable ".[slurm]"
	bash .ci/short-run .venv-oldest/bin

wheel-check: | $(BIN)/python
	bash .ci/check-wheel

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.uv: | $(BIN)/python
	$(INSTALL) "uv>=0.8"
	@touch $@

.venv/.run: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into .venv; the first time takes a few minutes."
	$(INSTALL) --editable .
	@touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into .venv; the first time takes a few minutes."
	$(INSTALL) --editable ".[dev]"
	@touch $@ .venv/.run
