PYTHON ?= python3
VENV ?= .venv
LOWEST ?= .venv-lowest
TESTS ?= -n auto --maxprocesses 4
BIN := $(VENV)/bin

.PHONY: demo test lint docs pictures lowest setup

demo: $(VENV)/.runtime
	$(BIN)/mimo-pid design wood_berry --report wood_berry.html

test: setup
	$(BIN)/python -m pytest -q $(TESTS)

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual as a site, in site/. A warning fails the build.
docs: setup
	$(BIN)/python -m docs.scripts.gather
	$(BIN)/python -m zensical build --clean --strict

# The pictures of the manual, and the outputs stored in the notebooks.
pictures: setup
	$(BIN)/python -m docs.scripts.pictures
	$(BIN)/python -m docs.scripts.notebooks

# The tests, with each dependency at the lowest version that pyproject.toml allows.
lowest:
	$(PYTHON) -m venv --clear $(LOWEST)
	$(PYTHON) tests/lowest.py > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/python -m pip install --quiet -c $(LOWEST)/constraints.txt -e ".[dev]"
	$(LOWEST)/bin/python -m pytest -q $(TESTS)

setup: $(VENV)/.dev

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runtime: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[dev]"
	touch $@ $(VENV)/.runtime
