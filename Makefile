PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo test test-all lint bench

install: .venv/.installed
demo: install
	$(BIN)/rzf compare paper-small --report out/demo
	$(BIN)/rzf frontier cellular-field --topology star --backhaul fronthaul --schemes central,cluster --out out/demo/frontier

test: .venv/.test-tools
	$(BIN)/pytest -n 3 --dist loadgroup -m "not slow"
test-all: .venv/.test-tools
	$(BIN)/pytest -n 2 --dist loadgroup

lint: .venv/.test-tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports

bench: .venv/.test-tools
	$(BIN)/python -m benchmarks $(ONLY)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "Python 3.11 or later is needed: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv || { rm -rf .venv; exit 1; }
.venv/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install --quiet -c constraints.txt -e .
	touch $@
.venv/.test-tools: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install --quiet -c constraints.txt -e '.[test,lint]'
	touch $@ .venv/.installed
