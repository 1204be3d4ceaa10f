PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: study test test-all lint wheel bench

study: $(VENV)/.base
	$(BIN)/jaxpeb study asfaw-lindqvist

test: $(VENV)/.dev
	$(BIN)/pytest -n auto --dist loadfile -m "not exhaustive"

test-all: $(VENV)/.dev
	$(BIN)/pytest -n auto --dist loadfile

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

wheel: $(VENV)/.dev
	bash .ci/check-install $(BIN)/python

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.dev $(VENV)/.bench: $(VENV)/.%: $(VENV)/.base
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
