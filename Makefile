PYTHON ?= python3
PY := .venv/bin/python

.PHONY: demo test lint setup benchmark

demo: setup
	.venv/bin/mocap demo

test: lint
	$(PY) -m pytest -n 2 --dist worksteal

lint: setup
	$(PY) -m ruff check .
	$(PY) -m ruff format --check .
	$(PY) -m mypy

benchmark: setup
	$(PY) -m benchmarks $(ARGS)

setup: .venv/.installed

.venv/.installed:
	touch $@

include $(wildcard make/*.mk)
