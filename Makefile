PYTHON ?= python3
VENV ?= .venv

.PHONY: demo test test-slow test-all test-version lint docs figures

demo: $(VENV)/.installed
	$(VENV)/bin/python -m jaxstop

test: $(VENV)/.installed-test
	$(VENV)/bin/python -m pytest --numprocesses=2 -m "not slow"

test-slow: $(VENV)/.installed-test
	$(VENV)/bin/python -m pytest --numprocesses=2 -m slow

# In one run, so that the slow tests reuse the programs of the quick ones.
test-all: $(VENV)/.installed-test
	$(VENV)/bin/python -m pytest --numprocesses=2

# What depends on the version of JAX.
test-version: $(VENV)/.installed-test
	$(VENV)/bin/python -m pytest -m "every_jax and not slow"

lint: $(VENV)/.installed-dev
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

docs: $(VENV)/.installed-docs
	NO_MKDOCS_2_WARNING=1 PATH="$(abspath $(VENV))/bin:$$PATH" mkdocs build

# Measures again every table and chart of the README and docs/benchmarks.md.
figures: $(VENV)/.installed-peers
	$(VENV)/bin/python -m benchmarks.figures

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/python -m pip install --quiet --disable-pip-version-check --editable .
	touch $@

$(VENV)/.installed-%: $(VENV)/.installed
	$(VENV)/bin/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@
