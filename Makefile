# Each target sets up .venv first, if it has to.
PYTHON ?= python3
PYTEST_ARGS ?=
# One more than the cores, since some tests only wait. With 0, pytest runs in one process.
JOBS ?= $(shell $(PYTHON) -c 'import os; print(min((os.cpu_count() or 1) + 1, 8))')
BIN := .venv/bin

.PHONY: demo docs test lint kernels test-setup environments

demo: .venv/.product
	$(BIN)/fodl0 demo demo --overwrite

# The manual as a site, in build/docs. Any warning is an error.
docs: .venv/.docs
	NO_ET=1 $(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --doctree-dir build/doctrees \
		docs build/docs

# The tests start Python hundreds of times, which is slow unless it may keep its bytecode.
test: export PYTHONDONTWRITEBYTECODE =
test: kernels
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n $(JOBS) --dist loadfile \
		--no-loadscope-reorder $(PYTEST_ARGS)

# Once, and not in each of the tests' processes.
kernels: test-setup
	$(BIN)/fodl0 compile

lint: test-setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test-setup: .venv/.tests

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "Python 3.11 or later is needed. Name one: make PYTHON=python3.12"; exit 1; }
	$(PYTHON) -m venv .venv

.venv/.product: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	touch $@

.venv/.docs: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[docs]'
	touch $@ .venv/.product

.venv/.tests: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[test]'
	touch $@ .venv/.product .venv/.docs

# For tests/test_environments.py: our oldest libraries, and tools that call us from outside.
environments: .venv/.oldest .venv/.callers

.venv/.oldest: pyproject.toml | $(BIN)/pip
	$(PYTHON) -m venv .venv/oldest
	$(PYTHON) tools/oldest.py >.venv/oldest/constraints.txt
	.venv/oldest/bin/pip install --quiet --disable-pip-version-check --no-compile \
		--constraint .venv/oldest/constraints.txt --editable '.[nipype]' pytest hypothesis
	touch $@

.venv/.callers: | $(BIN)/pip
	$(PYTHON) -m venv .venv/callers
	.venv/callers/bin/pip install --quiet --disable-pip-version-check --no-compile \
		pydra==0.22 snakemake
	touch $@
