PYTHON ?= python3
VENV ?= .venv

.PHONY: demo test test-quick lint

demo: $(VENV)/.installed
	$(VENV)/bin/pofd demo --overwrite

test: $(VENV)/.installed
	$(VENV)/bin/pytest -q -n 2 --dist loadfile

test-quick: $(VENV)/.installed
	$(VENV)/bin/pytest -q -n 2 --dist loadfile -m "not slow"

lint: $(VENV)/.installed
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy pofd_jax
	$(VENV)/bin/lint-imports --no-cache

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/python -m pip install --quiet --editable ".[dev]"
	touch $@
