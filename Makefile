PYTHON ?= python3
BIN := .venv/bin
READY := .venv/ready

.PHONY: all quick book test lint one-figure env verify calibration bench notebooks lock

all: env
	$(BIN)/snakemake all

quick: env
	$(BIN)/snakemake all --config scale=quick

# From the committed results; it samples nothing.
book: env
	$(BIN)/snakemake committed_book --quiet rules

test: env
	$(MAKE) --no-print-directory --jobs 2 lint one-figure
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --dist loadfile --nbval --nbval-current-env notebooks tests

lint: env
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# nbval runs every notebook at quick scale, so the tests repeat only this one in the workflow.
one-figure: env
	$(BIN)/snakemake fig_1_smile --quiet rules --config scale=quick

verify calibration: env
	$(BIN)/snakemake $@

bench: env
	$(BIN)/python -m benchmarks

# Refreshes the stored outputs that nbval compares; ONLY=path does one notebook.
notebooks: env
	ls $(or $(ONLY),notebooks/*/*.ipynb) | xargs -P 2 -I {} $(BIN)/python -m workflow.execute {} {}

env: $(READY)

$(READY): requirements.lock pyproject.toml
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit( \
		"mlpaper needs Python 3.11 or later; name one with make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --no-compile --no-deps --requirement requirements.lock
	$(BIN)/python -m pip install --quiet --no-deps --editable .
	-$(BIN)/python -m compileall -qq -j 0 -x '/tests/' .venv/lib
	touch $@

# Needs uv. Plain pins, with no download addresses. rfc3987-syntax is optional for jsonschema, and
# would add two seconds to the start of every notebook.
lock:
	uv pip compile --quiet --universal --python-version 3.11 --no-header --no-annotate \
		--no-emit-package rfc3987-syntax --all-extras \
		pyproject.toml --output-file requirements.lock
