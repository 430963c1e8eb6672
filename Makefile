PYTHON ?= python3
BIN := .venv/bin
READY := .venv/ready

.PHONY: run ui test test-quick bytecode lint bench bench-policies bench-capacity bench-history bench-routing

run: $(READY)
	$(BIN)/spucb run $(ARGS)

ui: $(READY)
	$(BIN)/spucb ui $(ARGS)

# Three processes even on two cores, because the tests of Ray and MLflow often wait.
test: bytecode
	$(BIN)/pytest -n 3 --dist loadfile $(ARGS)

test-quick: bytecode
	$(BIN)/pytest -n 2 -m 'not slow and not figures' $(ARGS)

# Or, under PYTHONDONTWRITEBYTECODE, every process that a test starts would compile our source anew.
bytecode: $(READY)
	@$(BIN)/python -m compileall -q spucb cluster replay policies

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(READY)
	$(BIN)/python -m benchmarks.speed $(ARGS)

bench-policies: $(READY)
	$(BIN)/python -m benchmarks.quality $(ARGS)

bench-capacity: $(READY)
	$(BIN)/python -m benchmarks.job_logs $(ARGS)
	$(BIN)/python -m benchmarks.workloads $(filter-out --logs=%,$(ARGS))

bench-history: $(READY)
	$(BIN)/python -m benchmarks.history $(ARGS)

bench-routing: $(READY)
	$(BIN)/python -m benchmarks.routing $(ARGS)

# Bytecode halves Ray's start-up. pip would compile it on one core; like pip, we pass over a
# dependency's files that are not for this Python.
$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable '.[dev]'
	$(BIN)/python -W ignore -m compileall -qq -j0 .venv/lib || true
	$(BIN)/python -m compileall -q spucb cluster replay policies
	touch $@
