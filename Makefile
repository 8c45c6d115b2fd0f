PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: run test check figures bench

run: $(VENV)/.run
	$(BIN)/python runner.py compare williams-otto --runs 1000

test: $(VENV)/.dev
	$(BIN)/python -m pytest -n auto --dist worksteal

# mypy and import-linter cannot follow the folders that the wheel maps into one package.
check: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build
	$(BIN)/python -m pip install --quiet --no-deps --target build/site .
	cd build/site && ../../$(BIN)/mypy --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache -p plantwide
	cd build/site && ../../$(BIN)/lint-imports --no-cache ../../pyproject.toml

figures: $(VENV)/.run
	$(BIN)/python runner.py figures

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable .
	touch $@

$(VENV)/.dev $(VENV)/.bench: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
