PYTHON ?= python3
VENV ?= .venv

.PHONY: demo test test-all

demo: $(VENV)/.installed
	$(VENV)/bin/python -m jaxstop

test: $(VENV)/.installed-test
	$(VENV)/bin/python -m pytest --numprocesses=2 -m "not slow"

test-all: test
	$(VENV)/bin/python -m pytest --numprocesses=2 --dist=load -m slow

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/python -m pip install --quiet --disable-pip-version-check --editable .
	touch $@

$(VENV)/.installed-test: $(VENV)/.installed
	$(VENV)/bin/python -m pip install --quiet --disable-pip-version-check --editable ".[test]"
	touch $@
