PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LOWEST ?= .venv-lowest

.PHONY: run test test-lowest check figures bench

run: $(VENV)/.run
	$(BIN)/python runner.py compare williams-otto --runs 1000

test: $(VENV)/.dev
	$(BIN)/python -m pytest -n auto --dist worksteal

# With each library at the lowest version that pyproject.toml allows. TESTS picks some tests.
# What those libraries depend on is at its newest, and warns of how they use it.
test-lowest: $(LOWEST)/.installed
	$(LOWEST)/bin/python -m pytest -W ignore::DeprecationWarning $(or $(TESTS),-n auto --dist worksteal)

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

$(LOWEST)/.installed: pyproject.toml
	$(PYTHON) -m venv --clear $(LOWEST)
	sed -n '/^dependencies/,/^dev/p' $< | grep -oE '"[^" ]+>=[0-9.]+"' \
		| sed -E 's/"|\[.*\]//g; s/>=/==/' > $(LOWEST)/floors.txt
	$(LOWEST)/bin/python -m pip install --quiet --no-compile --only-binary :all: \
		--constraint $(LOWEST)/floors.txt --editable ".[dev]"
	touch $@
