PYTHON ?= python3
BIN := .venv/bin
READY := .venv/ready
PEERS := .venv/peers
INSTALL := $(BIN)/python -m pip install --quiet --no-deps

.PHONY: all quick book test lint one-figure env verify calibration bench floors arm notebooks lock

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

bench: $(PEERS)
	$(BIN)/python -m benchmarks

# The library's tests, on the oldest version of each dependency that pyproject.toml allows.
floors:
	$(PYTHON) -m venv --clear build/floors
	$(PYTHON) -m tools.requirements floors > build/floors/requirements.txt
	build/floors/bin/python -m pip install --quiet --requirement build/floors/requirements.txt
	OPENBLAS_NUM_THREADS=1 build/floors/bin/python -m pytest --numprocesses auto --dist loadfile \
		$$($(PYTHON) -m tools.requirements library-tests)

# A slice of them on an emulated ARM processor. Needs Debian 12, and its qemu-user-static.
arm:
	PYTHON=$(PYTHON) tools/arm.sh

# Refreshes the stored outputs that nbval compares; ONLY=path does one notebook.
notebooks: env
	ls $(or $(ONLY),notebooks/*/*.ipynb) | xargs -P 2 -I {} $(BIN)/python -m workflow.execute {} {}

env: $(READY)

$(READY): requirements.lock pyproject.toml
	@$(PYTHON) -c 'import sys; (3, 11) <= sys.version_info < (3, 14) or sys.exit( \
		"requirements.lock has wheels for Python 3.11 to 3.13; name one with make PYTHON=python3.13")'
	$(PYTHON) -m venv .venv
	$(INSTALL) --no-compile --requirement requirements.lock
	$(INSTALL) --editable .
	-$(BIN)/python -m compileall -qq -j 0 -x '/tests/' .venv/lib
	touch $@

# Apart from the rest, because one of QMCPy's parts needs a C compiler.
$(PEERS): $(READY) benchmarks/peers.lock
	$(INSTALL) --requirement benchmarks/peers.lock
	touch $@

# Needs uv. Plain pins, with no download addresses. rfc3987-syntax is optional for jsonschema, and
# would add two seconds to the start of every notebook.
COMPILE := uv pip compile --quiet --universal --python-version 3.11 --no-header --no-annotate
lock:
	$(COMPILE) --no-emit-package rfc3987-syntax --extra compendium --extra dask --extra test \
		pyproject.toml --output-file requirements.lock
	$(COMPILE) --extra bench --constraint requirements.lock pyproject.toml \
		| grep --invert-match --fixed-strings "$$(sed 's/ ;.*//' requirements.lock)" > benchmarks/peers.lock
