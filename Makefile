PYTHON ?= python3
BIN := .venv/bin
# Where the public data sets lie, for `make benchmark`; see docs/benchmarks.md.
DATA ?= ../public-data

# Without bytecode, each process that a run or a test starts would take seconds longer.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo check test lint pytest benchmark soak

demo: .venv/has-base
	$(BIN)/psi run --config configs/demo.toml
	@$(BIN)/psi report out/demo

check: .venv/has-test
	@$(MAKE) --no-print-directory test MARKS='not slow'

# Side by side, as compiling and testing each leave a core idle at times.
test: .venv/has-test
	@$(MAKE) --no-print-directory -j 2 lint pytest

lint: .venv/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check --quiet .
	$(BIN)/mypy

pytest: .venv/has-test
	$(BIN)/psi warm
	$(BIN)/pytest -q -n 2 --dist worksteal -m '$(MARKS)'

benchmark: .venv/has-benchmark
	$(BIN)/python -m benchmarks --data $(DATA)

soak: .venv/has-test
	$(BIN)/python -m tests.soak

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-%: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into .venv; this takes a minute or two."
	$(BIN)/python -m pip install --quiet --disable-pip-version-check \
		-c constraints.txt -e ".$(if $(filter base,$*),,[$*])"
	@touch $@
