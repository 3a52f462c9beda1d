PYTHON ?= python3
BIN := .venv/bin
# Compiling whole libraries takes half the time of installing them, so each module is compiled when it is first imported.
INSTALL := -m pip install --quiet --no-compile
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-libraries test-newest lint docs dist bench validate fuzz notebooks

demo: .venv/.base
	$(BIN)/orderstat demo

# One BLAS thread per worker: the matrices are small, and threads would only compete.
test: .venv/.dev
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --dist worksteal

# The libraries that from_model adapts, in an environment of their own that has the lowest supported versions, also of
# NumPy, SciPy and pandas. So the tests that handle tables run there too. docs/embedding.md states these versions.
LOWEST := numpy==2.0.0 scipy==1.16.0 pandas==2.2.2 statsmodels==0.14.5 \
	semopy==2.3.11 linearmodels==7.0 pyfixest==0.60.0 lifelines==0.30.0
# These run only in `make test`: slow simulations of our own arithmetic.
SIMULATIONS := a_bootstrap_confirms or perlmans_mixtures_are or a_fallible_covariate_biases \
	or null_simulation_of_incomplete_people or planning_with_robust_errors or resampled_residuals_keep
test-libraries: .venv-libraries/.ready
	ORDERSTAT_LIBRARIES=1 OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 .venv-libraries/bin/python -m pytest -q -n auto --dist worksteal \
		-k "not ($(SIMULATIONS))" \
		tests/models tests/frames tests/files tests/cli tests/estimation tests/language

# The adapters' tests again, on the newest release of each library.
test-newest: .venv-newest/.ready
	ORDERSTAT_LIBRARIES=1 OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 .venv-newest/bin/python -m pytest -q -n auto --dist worksteal \
		tests/models/adapters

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
	$(BIN)/python $(INSTALL) --editable .
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python $(INSTALL) --editable ".[dev]"
	touch $@ .venv/.base

.venv-libraries/.ready: pyproject.toml Makefile
	$(PYTHON) -m venv .venv-libraries
	.venv-libraries/bin/python $(INSTALL) --editable ".[plot,files,statsmodels]" $(LOWEST) \
		pytest pytest-xdist polars
	touch $@

.venv-newest/.ready: pyproject.toml Makefile
	$(PYTHON) -m venv .venv-newest
	.venv-newest/bin/python $(INSTALL) --upgrade --editable ".[plot,statsmodels]" \
		semopy linearmodels pyfixest lifelines pytest pytest-xdist polars
	touch $@
