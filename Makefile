PYTHON ?= python3
PY := .venv/bin/python
INSTALL := $(PY) -m pip install --quiet --constraint constraints.txt --editable
# pip compiles no editable source, and Python does not where it is told to write no bytecode.
COMPILE := $(PY) -m compileall -q cli.py calib mmdm mocap
# On Linux, PyTorch's default build brings gigabytes of CUDA, which only an NVIDIA GPU can use.
CPU_TORCH_INDEX ?= https://download.pytorch.org/whl/cpu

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
	@$(PYTHON) -c 'import sys; (3, 11) <= sys.version_info < (3, 15) or sys.exit("Python 3.11 to 3.14 is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.torch: constraints.txt | $(PY)
	@if [ "$$(uname)" = Linux ] && ! nvidia-smi --list-gpus >/dev/null 2>&1; then \
		$(PY) -m pip install --quiet --constraint constraints.txt --no-deps --retries 1 \
			--index-url $(CPU_TORCH_INDEX) torch 2>/dev/null \
		|| echo "PyTorch's CPU build is out of reach, so the default one is installed."; \
	fi
	@touch $@

.venv/.installed: setup.cfg .venv/.torch
	@echo "Installing into .venv; the first time takes a few minutes."
	$(INSTALL) .
	@$(COMPILE)
	@touch $@

.venv/.installed-dev: setup.cfg .venv/.torch
	@echo "Installing into .venv, with the test tools; the first time takes a few minutes."
	$(INSTALL) '.[dev]'
	@$(COMPILE)
	@touch .venv/.installed $@

include $(wildcard make/*.mk)
