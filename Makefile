PYTHON ?= python3
BIN := .venv/bin
# Where the public data sets lie, for `make benchmark`; see docs/benchmarks.md.
DATA ?= ../public-data

.PHONY: demo test benchmark

demo: .venv/has-base
	$(BIN)/psi run --config configs/demo.toml
	@$(BIN)/psi report out/demo

test: .venv/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check --quiet .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2 --dist worksteal

benchmark: .venv/has-benchmark
	$(BIN)/python -m benchmarks --data $(DATA)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-%: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into .venv; this takes a minute or two."
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt \
		-e ".$(if $(filter base,$*),,[$*])"
	@touch $@
