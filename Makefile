PYTHON ?= python3
VENV ?= .venv
BENCH_VENV ?= .venv-bench
BIN := $(VENV)/bin
PROJECT := pyproject.toml requirements.txt

.PHONY: demo test bench

demo: $(VENV)/.runtime
	$(BIN)/finn demo

test: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/pytest

# One row only: make bench ROWS=fir-double
bench: $(BENCH_VENV)/.peers
	$(BENCH_VENV)/bin/python -m benchmarks $(ROWS)

$(VENV)/.runtime: $(PROJECT) | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

$(VENV)/.test: $(PROJECT) | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[test]"
	@# An oracle only. Its own dependencies would bring in a second Qt.
	$(BIN)/pip install --quiet --no-deps finnpy==2.0.0
	@touch $@ $(VENV)/.runtime

$(BENCH_VENV)/.peers: $(PROJECT) benchmarks/requirements.txt | $(BENCH_VENV)/bin/pip
	$(BENCH_VENV)/bin/pip install --quiet --editable . --requirement benchmarks/requirements.txt
	@touch $@

$(BIN)/pip $(BENCH_VENV)/bin/pip: %/bin/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "finn needs Python 3.11 or later. Name one: make PYTHON=python3.11"; exit 1; }
	$(PYTHON) -m venv $*
