PYTHON ?= python3
VENV ?= .venv
BENCH_VENV ?= .venv-bench
BIN := $(VENV)/bin
PROJECT := pyproject.toml requirements.txt
# Many tests start Python, which must not compile finn each time. One BLAS thread serves each worker.
PYTEST = PYTHONDONTWRITEBYTECODE= OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n auto --dist worksteal
DENO = DENO_NO_UPDATE_CHECK=1 $(BIN)/deno
SCRIPT := finn/study/_report/script
with_r = command -v R >/dev/null && $(1)/pip install --quiet --editable ".[r]" || \
	echo "rpy2 was not installed, as it needs R and a compiler. What needs R cannot run."

.PHONY: demo test quick platforms docs package bench

demo: $(VENV)/.runtime
	$(BIN)/finn demo

test: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(DENO) lint $(SCRIPT)
	$(DENO) fmt --check --line-width 100 $(SCRIPT)
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(PYTEST)

quick: $(VENV)/.test
	$(PYTEST) -m "not slow"

platforms: $(VENV)/.test
	$(BIN)/mypy --platform win32 --cache-dir .mypy_cache/win32
	$(BIN)/mypy --platform darwin --cache-dir .mypy_cache/darwin

docs: $(VENV)/.test
	$(BIN)/mkdocs build --strict

package: $(VENV)/.test
	.ci/try-package $(BIN)/python wheel sdist git

# One row only: make bench ROWS=fir-double
bench: $(BENCH_VENV)/.peers
	$(BENCH_VENV)/bin/python -m benchmarks $(ROWS)
	$(if $(ROWS),,$(BENCH_VENV)/bin/python -m benchmarks.pool)
	$(if $(ROWS),,$(BENCH_VENV)/bin/python -m benchmarks.startup)

$(VENV)/.runtime: $(PROJECT) | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

$(VENV)/.test: $(PROJECT) | $(BIN)/pip
	@.ci/system-packages tests
	$(BIN)/pip install --quiet --editable ".[test]"
	@$(call with_r,$(BIN))
	@# An oracle only. Its own dependencies would bring in a second Qt.
	$(BIN)/pip install --quiet --no-deps finnpy==2.0.0
	@touch $@ $(VENV)/.runtime

$(BENCH_VENV)/.peers: $(PROJECT) benchmarks/requirements.txt | $(BENCH_VENV)/bin/pip
	@.ci/system-packages benchmarks
	$(BENCH_VENV)/bin/pip install --quiet --editable ".[sources]" --requirement benchmarks/requirements.txt
	@$(call with_r,$(BENCH_VENV)/bin)
	$(BENCH_VENV)/bin/pip install --quiet --no-deps finnpy==2.0.0
	@touch $@

$(BIN)/pip $(BENCH_VENV)/bin/pip: %/bin/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "finn needs Python 3.11 or later. Name one: make PYTHON=python3.11"; exit 1; }
	$(PYTHON) -m venv $*
