# The pinned packages have wheels for these versions. Unless PYTHON names one, the first is taken.
SUPPORTED := import sys; sys.exit(not (3, 11) <= sys.version_info[:2] <= (3, 14))
PYTHON ?= python3 python3.14 python3.13 python3.12 python3.11
FOUND = $(firstword $(foreach name,$(PYTHON),$(shell $(name) -c '$(SUPPORTED)' 2>/dev/null && echo $(name))))
BIN := .venv/bin

.PHONY: install demo test test-all lint docs bench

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

# A warning, such as one of a broken link, fails the build. Sphinx gives it only on a fresh build.
docs: .venv/.docs-tools
	rm -rf out/site
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs . out/site
	@echo "Open out/site/index.html"

bench: .venv/.test-tools
	$(BIN)/python -m benchmarks $(ONLY)

$(BIN)/python:
	$(if $(FOUND),,$(error Python 3.11 to 3.14 is needed. Install one, or name it: make PYTHON=/path/to/python3.12))
	$(FOUND) -m venv .venv || { rm -rf .venv; exit 1; }
.venv/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install --quiet -c constraints.txt -e .
	touch $@
.venv/.docs-tools: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install --quiet -c constraints.txt -e '.[docs]'
	touch $@ .venv/.installed
.venv/.test-tools: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install --quiet -c constraints.txt -e '.[test,lint,docs]'
	touch $@ .venv/.installed .venv/.docs-tools
