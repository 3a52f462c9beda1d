PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-libraries lint docs dist bench validate fuzz notebooks

demo: .venv/.base
	$(BIN)/orderstat demo

# One BLAS thread per worker: the matrices are small, and threads would only compete.
test: .venv/.dev
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --dist worksteal

# The libraries that from_model adapts, in an environment of their own. lifelines holds it at pandas 2, so the tests that
# handle tables run there too.
test-libraries: .venv-libraries/.ready
	ORDERSTAT_LIBRARIES=1 OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 .venv-libraries/bin/python -m pytest -q -n auto --dist worksteal \
		tests/models tests/frames tests/files tests/cli tests/estimation tests/language

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict orderstat
	$(BIN)/lint-imports

docs: .venv/.dev
	$(BIN)/mkdocs build --strict --quiet

dist: .venv/.dev
	$(BIN)/python -m build

bench: .venv/.dev
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m tests.benchmarks.run

validate: .venv/.dev
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m tests.validation.run

fuzz: .venv/.dev
	$(BIN)/python -m tests.fuzz

notebooks: .venv/.dev
	$(BIN)/python -m tests.refresh

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ .venv/.base

.venv-libraries/.ready: pyproject.toml
	$(PYTHON) -m venv .venv-libraries
	.venv-libraries/bin/python -m pip install --quiet --editable ".[plot,files,statsmodels]" "pandas<3" \
		pytest pytest-xdist polars semopy linearmodels pyfixest lifelines
	touch $@
