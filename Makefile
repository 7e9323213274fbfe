PYTHON ?= python3
VENV ?= .venv

.PHONY: demo test test-quick test-long lint docs notebooks gpu

demo: $(VENV)/.installed
	$(VENV)/bin/pofd demo --overwrite

test: $(VENV)/.installed
	$(VENV)/bin/pytest -q -n 2 --dist loadfile -m "not long"

test-long: $(VENV)/.installed
	$(VENV)/bin/pytest -q -n 2 --dist loadfile -m long

test-quick: $(VENV)/.installed
	$(VENV)/bin/pytest -q -n 2 --dist loadfile -m "not slow and not long"

lint: $(VENV)/.installed
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy pofd_jax
	$(VENV)/bin/lint-imports --no-cache

docs: $(VENV)/.installed $(VENV)/.docs
	$(VENV)/bin/sphinx-build --quiet --fail-on-warning --fresh-env docs build/html

# Stores each notebook with its outputs, at full size. tqdm, which NumPyro imports, would add
# a warning about widgets.
notebooks: $(VENV)/.installed
	PATH="$(CURDIR)/$(VENV)/bin:$$PATH" PYTHONWARNINGS="ignore:IProgress not found" \
		jupyter execute --inplace notebooks/*.ipynb

# Needs no GPU, but 6 GB for NVIDIA's compiler and libraries.
gpu: .venv-cuda/.installed
	.venv-cuda/bin/python benchmarks/gpu.py

.venv-cuda/.installed: pyproject.toml
	$(PYTHON) -m venv .venv-cuda
	.venv-cuda/bin/python -m pip install --quiet --editable ".[cuda]"
	touch $@

$(VENV)/.docs: $(VENV)/.installed
	$(VENV)/bin/python -m pip install --quiet --editable ".[docs]"
	touch $@

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/python -m pip install --quiet --editable ".[dev]"
	touch $@
