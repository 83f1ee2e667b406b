# Each target sets up .venv first, if it has to.
PYTHON ?= python3
PYTEST_ARGS ?=
BIN := .venv/bin

.PHONY: demo test lint test-setup

demo: .venv/.product
	$(BIN)/fodl0 demo demo --overwrite

test: test-setup
	$(BIN)/python -m pytest $(PYTEST_ARGS)

lint: test-setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test-setup: .venv/.tests

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "Python 3.11 or later is needed. Name one: make PYTHON=python3.12"; exit 1; }
	$(PYTHON) -m venv .venv

.venv/.product: pyproject.toml setup.cfg | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	touch $@

.venv/.tests: pyproject.toml setup.cfg | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[test]'
	touch $@ .venv/.product
