PYTHON ?= python3
BIN := .venv/bin
LOWEST := .venv-lowest
CORE := tests/published/test_teaching.py tests/sources/test_sources.py tests/sources/test_formats.py \
	tests/sources/test_writing.py tests/sources/test_ndjson.py tests/sources/test_exports.py \
	tests/database/test_contracts.py tests/report/test_paths.py tests/report/test_points.py \
	tests/glm/test_hard_inputs.py tests/additive tests/panel/test_iv.py tests/mixed/test_agreement.py \
	tests/quantile tests/robust tests/survival/test_censored.py \
	tests/database/test_engines.py::test_a_statement_in_mid_stream_never_cuts_the_fit_short

.PHONY: demo test lowest lint wheel benchmark

demo: .venv/.product
	$(BIN)/bigreg fit data/computers.csv "price ~ cpu + ram + harddisk + monitor" --method stepwise

# The two workers fill two cores, so threads of BLAS would only wait for each other.
test: .venv/.test
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist loadgroup

lowest: $(LOWEST)/.test
	$(LOWEST)/bin/pytest -q -n 2 --dist loadfile $(CORE)

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

wheel: .venv/.product
	PYTHON=$(PYTHON) bash .ci/wheel

benchmark: .venv/.benchmark
	$(BIN)/python -m benchmarks $(SUITES)

# Dependency groups need pip 25.1.
$(BIN)/python:
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -q "pip>=25.1"

.venv/.product: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/.test .venv/.benchmark: .venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[all]" --group $*
	touch $@

# Each "name>=version" in pyproject.toml becomes name==version. Spark is left out for its size.
$(LOWEST)/.test: pyproject.toml
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python -m pip install -q "pip>=25.1"
	grep -oE '"[a-z][a-z0-9_-]*>=[0-9.]+' pyproject.toml | sed 's/"//; s/>=/==/' > $(LOWEST)/bounds.txt
	$(LOWEST)/bin/python -m pip install -q --no-compile -c $(LOWEST)/bounds.txt \
		-e ".[delta,formats,postgres]" --group test
	touch $@
