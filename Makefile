# Needs only Python 3.11 to 3.13 and make. Everything is installed into VENV.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-view lint docs tutorial-pictures benchmarks clean

demo: $(VENV)/with-all
	$(BIN)/python -m pipelines.demo

test: $(VENV)/with-dev
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile $(TESTS)

# These tests open windows. Without a screen, run: xvfb-run -a make test-view
test-view: $(VENV)/with-dev $(VENV)/with-view
	$(BIN)/python -m pytest tests/viewer/test_window.py tests/viewer/test_results.py \
		"tests/test_tutorials.py::test_a_tutorial_gives_what_it_shows[painting]"

lint: $(VENV)/with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/with-dev
	$(BIN)/mkdocs build

tutorial-pictures: $(VENV)/with-dev $(VENV)/with-view
	$(BIN)/python -m tests.test_tutorials

benchmarks: $(VENV)/with-bench $(VENV)/with-view
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@

clean:
	rm -rf .venv out build dist
