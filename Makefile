PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The `onnx` extra holds scikit-learn back, so its tests have an environment of their own.
ONNX := $(VENV)-onnx
ONNX_PYTHON ?= $(BIN)/python
# One BLAS thread a process, since the tests run side by side.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

.PHONY: demo docs test test-onnx lint

demo: $(VENV)/.demo
	$(BIN)/dtrace-learn demo

# A broken link or anchor is a warning, and so an error. Only a fresh build sees them all.
docs: $(VENV)/.test
	rm -rf site
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs . site
	cp site/README.html site/index.html

test: lint docs test-onnx
	$(ONE_THREAD) $(BIN)/pytest -q -n 2 --dist loadfile

test-onnx: $(ONNX)/.test
	$(ONE_THREAD) $(ONNX)/bin/pytest -q -m onnx tests/estimators/test_shipping.py tests/manual

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# uv installs in seconds what pip takes minutes over.
$(BIN)/uv:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet uv

$(VENV)/.demo: pyproject.toml | $(BIN)/uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python --editable ".[tables,plot]"
	touch $@

$(VENV)/.test: pyproject.toml | $(BIN)/uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python --editable ".[test,lint,docs]" \
		--upgrade-package scikit-learn
	touch $@

$(ONNX)/.test: pyproject.toml | $(BIN)/uv
	$(BIN)/uv venv --quiet --allow-existing --python $(ONNX_PYTHON) $(ONNX)
	$(BIN)/uv pip install --quiet --python $(ONNX)/bin/python --editable ".[test,onnx]"
	touch $@

# Without cached bytecode, every worker process that a test starts would compile its libraries.
unexport PYTHONDONTWRITEBYTECODE
