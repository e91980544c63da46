# Conveniences for Unix. Each target is one pip or Python command, which works on Windows too.
PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed
# The limit only ends a test that hangs: it is ten times what the longest takes.
PYTEST := $(BIN)/pytest -n auto --dist worksteal --timeout 600

.PHONY: run setup prepare test test-long test-realtime test-full lint bench soak

run: $(READY)
	$(BIN)/relaylab run

setup: $(READY)

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --editable '.[dev]'
	touch $@

# Each core has a worker, so NumPy's own threads would only spin.
test test-long test-full soak: export OMP_NUM_THREADS = 1
# Hundreds of processes start, and each would compile the same modules again.
unexport PYTHONDONTWRITEBYTECODE

prepare: $(READY)
	$(BIN)/python tests/prepare.py

test: prepare
	$(PYTEST) -m 'not long and not realtime'

test-long: prepare
	$(PYTEST) -m 'long and not realtime'

test-realtime: prepare
	$(BIN)/pytest --timeout 300 -m realtime

test-full: prepare
	$(PYTEST) --timeout 0 --full -rP -m 'not realtime'

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright
	$(BIN)/lint-imports --no-logo

bench: $(READY)
	for script in benchmarks/[a-z]*.py; do $(BIN)/python $$script || exit; done

soak: $(READY)
	$(BIN)/pytest -n auto --full -rP tests/testbed/test_soak.py
