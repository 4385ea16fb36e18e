PYTHON ?= python3
PY := .venv/bin/python
INSTALL := $(PY) -m pip install --quiet --constraint constraints.txt --editable
# pip compiles no editable source, and Python does not where it is told to write no bytecode.
COMPILE := $(PY) -m compileall -q cli.py calib mmdm mocap

.PHONY: demo test lint benchmark setup

demo: .venv/.installed
	.venv/bin/mocap demo

test: lint
	$(PY) -m pytest --numprocesses 2 --dist worksteal

lint: setup
	$(PY) -m ruff check .
	$(PY) -m ruff format --check .
	$(PY) -m mypy

benchmark: .venv/.installed
	@$(COMPILE)
	$(PY) -m benchmarks $(ARGS)

setup: .venv/.installed-dev

$(PY):
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or newer is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.installed: setup.cfg constraints.txt | $(PY)
	@echo "Installing into .venv; the first time takes a few minutes."
	$(INSTALL) .
	@$(COMPILE)
	@touch $@

.venv/.installed-dev: setup.cfg constraints.txt | $(PY)
	@echo "Installing into .venv, with the test tools; the first time takes a few minutes."
	$(INSTALL) '.[dev]'
	@$(COMPILE)
	@touch .venv/.installed $@

include $(wildcard make/*.mk)
