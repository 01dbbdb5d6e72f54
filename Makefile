PYTHON ?= $(shell command -v python || command -v python3)
BIN := .venv/bin
# One thread a process: the tests run one process on each core, on small tensors.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadgroup

.PHONY: demo test test-slow test-oldest gpu-report lint reference

demo: .venv/installed
	$(BIN)/python examples/demo.py

test: .venv/installed-test
	$(PYTEST)

test-slow: .venv/installed-test .venv/installed-models
	$(PYTEST) -m slow

gpu-report: .venv/installed-test
	@$(BIN)/python -m benchmarks.training.gpu_report

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

reference: .venv/installed-docs
	$(BIN)/pdoc --docformat google --no-show-source --output-directory build/reference lightning_bilevel

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	touch $@

.venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@

test-oldest:
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/python -m pip install --quiet --constraint tests/oldest.txt --editable ".[test,models]"
	$(subst $(BIN),.venv-oldest/bin,$(PYTEST)) -m ""
