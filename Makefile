PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint wheel benchmark

demo: .venv/.product
	$(BIN)/bigreg fit data/computers.csv "price ~ cpu + ram + harddisk + monitor" --method stepwise

test: .venv/.test
	$(BIN)/pytest -q -n 2 --dist loadfile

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
