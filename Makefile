PYTHON ?= python3
BIN := .venv/bin
READY := .venv/ready

.PHONY: run ui test lint bench bench-policies

run: $(READY)
	$(BIN)/spucb run $(ARGS)

ui: $(READY)
	$(BIN)/spucb ui $(ARGS)

test: $(READY)
	$(BIN)/pytest -n 2 --dist loadfile $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(READY)
	$(BIN)/python -m benchmarks.speed $(ARGS)

bench-policies: $(READY)
	$(BIN)/python -m benchmarks.policies $(ARGS)

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	$(BIN)/python -m compileall -q spucb cluster replay policies
	touch $@
