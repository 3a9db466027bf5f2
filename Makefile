PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
# The pinned versions are those that CI tests, on Python 3.11. Set PINS= to take the newest.
PINS ?= $(shell $(PYTHON) -c 'import sys; print("-c constraints.txt" * (sys.version_info < (3, 12)))')

.PHONY: venv demo test test-slow test-all lint docs bench soak mutants

venv: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "cbs needs Python 3.11 or later; try: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet $(PINS) --editable '.[dev]'
	touch $@

# Other people's implementations. They have no wheels for some platforms, so they are apart.
$(VENV)/.peers: $(VENV)/.installed
	$(BIN)/pip install --quiet $(PINS) --editable '.[dev,peers]'
	touch $@

demo: venv
	$(BIN)/cbs demo --seconds 30

ON_ALL_CORES := --numprocesses auto --maxprocesses 4 --dist worksteal

test: venv
	$(BIN)/pytest -m "not slow" $(ON_ALL_CORES)

# Tests that run in real time need the machine to themselves.
test-slow: venv
	$(BIN)/pytest -m "slow and not real_time" $(ON_ALL_CORES)
	$(BIN)/pytest -m real_time

test-all: test test-slow

lint: venv
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The reference of keys and flags, from their descriptions in the code.
docs: venv
	$(BIN)/python -m scripts.reference

# Choose some with, for example: make bench ONLY="fsk wifi"
bench: $(VENV)/.peers
	$(BIN)/python -m tests.benchmarks $(ONLY)

soak: venv
	$(BIN)/python -m tests.integration.kills 1000

# Choose some with, for example: make mutants ONLY="cbs.station.sus.*"
mutants: venv
	$(BIN)/pip install --quiet $(PINS) --editable '.[dev,mutants]'
	set -f; $(BIN)/python -m tests.mutants $(ONLY)
