# Conveniences for Unix. Each target is one pip or Python command, which works on Windows too.
PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed

.PHONY: run setup test test-full lint bench soak

run: $(READY)
	$(BIN)/relaylab run

setup: $(READY)

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --editable '.[dev]'
	touch $@

# Each core has a worker, so NumPy's own threads would only spin.
test test-full soak: export OMP_NUM_THREADS = 1

test: $(READY)
	$(BIN)/python tests/prepare.py
	$(BIN)/pytest -n auto --dist loadfile --timeout 300 -m 'not alone'
	$(BIN)/pytest --timeout 300 -m alone

test-full: $(READY)
	$(BIN)/python tests/prepare.py
	$(BIN)/pytest -n auto --dist loadfile --full -rP -m 'not alone'
	$(BIN)/pytest --full -rP -m alone

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright
	$(BIN)/lint-imports --no-logo

bench: $(READY)
	for script in benchmarks/[a-z]*.py; do $(BIN)/python $$script || exit; done

soak: $(READY)
	$(BIN)/pytest -n auto --full -rP tests/testbed/test_soak.py
