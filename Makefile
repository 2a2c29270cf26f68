# Each target first installs what it needs into a virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The workers fill the cores, so BLAS threads would only spin.
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile --max-worker-restart 0

.PHONY: demo test test-all lint docs

demo: $(VENV)/cli.installed
	$(BIN)/scsg-jax $(ARGS)

test: $(VENV)/test.installed
	$(PYTEST) @tests/quick.txt $(ARGS)

# Those that start other processes go last: notebooks, installs, several devices.
test-all: $(VENV)/test.installed
	$(PYTEST) -m 'not outside' $(ARGS)
	$(PYTEST) -m outside $(ARGS)

lint: $(VENV)/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/dev.installed
	$(BIN)/mkdocs build --strict

$(VENV)/%.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)
