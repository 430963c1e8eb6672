PYTHON ?= python3
BIN := .venv/bin
READY := .venv/ready

# Or every process that Ray or a test starts would compile all its imports anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run ui test test-quick lint bench bench-policies bench-capacity bench-queues bench-history bench-routing

run: $(READY)
	$(BIN)/spucb run $(ARGS)

ui: $(READY)
	$(BIN)/spucb ui $(ARGS)

# Three processes even on two cores, because the tests of Ray and MLflow often wait. Those come
# first, so that no slow test is left to run alone at the end.
PYTEST := $(BIN)/pytest -n 3 --dist loadfile --no-loadscope-reorder

# The tests run side by side on small tables, where more threads would only spin.
test test-quick: export POLARS_MAX_THREADS = 1
test test-quick: export OPENBLAS_NUM_THREADS = 1

test: $(READY)
	$(PYTEST) $(ARGS)

test-quick: $(READY)
	$(BIN)/pytest -n 2 -m 'not slow and not figures' $(ARGS)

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

bench-queues: $(READY)
	$(BIN)/python -m benchmarks.queues $(ARGS)

bench-history: $(READY)
	$(BIN)/python -m benchmarks.history $(ARGS)

bench-routing: $(READY)
	$(BIN)/python -m benchmarks.routing $(ARGS)
	$(if $(ARGS),$(BIN)/python -m benchmarks.gateway $(ARGS))

# Python keeps the bytecode of what it imports. If it is told not to, all is compiled now, on every
# core; like pip, we pass over a dependency's files that are not for this Python.
$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable '.[dev]'
ifdef PYTHONDONTWRITEBYTECODE
	$(BIN)/python -W ignore -m compileall -qq -j0 -x /tests/ .venv/lib spucb cluster replay policies || true
endif
	touch $@
