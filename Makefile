# Each target makes the virtual environment first, if it must.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest --numprocesses 2

.PHONY: demo test test-long lint bench install virtac

demo: install
	$(BIN)/symfb demo $(ARGS)

test: $(VENV)/.test
	$(PYTEST) --dist worksteal -m "not long" $(ARGS)

test-long: $(VENV)/.test
	$(PYTEST) --dist loadgroup -m long $(ARGS)

lint: $(VENV)/.lint
	$(BIN)/ruff check --no-cache .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.installed
	$(BIN)/symfb bench $(ARGS)

# If the cache lacks the IOC's core, it is compiled now, and says so.
install: $(VENV)/.installed
	@$(BIN)/python -c 'import logging; logging.basicConfig(level="INFO", format="%(message)s"); from ioc.realtime.core import machine_code; machine_code()'

# Diamond's virtual accelerator needs older libraries than symfb, so it has its own environment.
virtac: .virtac/.installed $(VENV)/.at

.virtac/.installed: examples/virtac/requirements.txt
	$(PYTHON) -m venv .virtac
	PIP_CONSTRAINT= .virtac/bin/pip install --quiet --requirement $<
	@touch $@

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("symfb needs Python 3.11 or later: name one, as in make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: setup.cfg | $(BIN)/pip
	@echo 'Installing the libraries, which takes a minute or two the first time.'
	$(BIN)/pip install --quiet --editable .
	@touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.at: $(VENV)/.%: setup.cfg | $(BIN)/pip
	@echo 'Installing the libraries, which takes a minute or two the first time.'
	$(BIN)/pip install --quiet --editable '.[$*]'
	@touch $@ $(VENV)/.installed
