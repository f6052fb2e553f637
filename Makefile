PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check
# Several test processes share the cores, so each keeps to one thread.
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 POLARS_MAX_THREADS=1 $(BIN)/python -m pytest
TEST_PROCESSES ?= 2

.PHONY: install demo demo-bundle test test-slow test-container lint bench docs docs-check pin

install: .venv/.complete

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.exit(None if (3, 11) <= sys.version_info < (3, 15) else "roadrisk needs Python 3.11 to 3.14: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.runtime: requirements/score.txt requirements/train.txt | $(BIN)/python
	$(PIP) $(addprefix -r ,$^)
	test -x $(BIN)/roadrisk || $(PIP) --no-deps --editable .
	touch $@

.venv/.complete: requirements/dask.txt requirements/dev.txt requirements/torch.txt .venv/.runtime
	$(PIP) $(addprefix -r requirements/,score.txt train.txt dask.txt dev.txt)
	sh requirements/install-torch.sh $(BIN)/python
	touch $@

demo: .venv/.runtime
	@$(BIN)/roadrisk demo

demo-bundle: install
	$(BIN)/python -m roadrisk.flows.cli.demo artifacts

test: install
	$(PYTEST) -n $(TEST_PROCESSES) --dist loadfile --no-loadscope-reorder -m "not slow and not container"

test-slow: install
	$(PYTEST) -n $(TEST_PROCESSES) --dist loadfile --no-loadscope-reorder -m slow

test-container: install
	$(PYTEST) -m container -s tests/container

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/deptry .

bench: install
	$(BIN)/python -m benchmarks

docs: install
	$(BIN)/python -m docs.generate

docs-check: install
	$(BIN)/python -m docs.generate --check

pin:
	$(BIN)/python requirements/pin.py
