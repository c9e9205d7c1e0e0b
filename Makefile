PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

# Every process that the tests start would compile its imports again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint test-slow test-all docs pictures lowest newest benchmark soak crossing

demo: $(VENV)/.product
	$(BIN)/ensemble run workflows/quickstart.toml

PYTEST = $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

test: $(VENV)/.test
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.test
	$(PYTEST) -m slow

test-all: $(VENV)/.test
	$(PYTEST)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The manual, the API reference and the gallery as a website, in build/docs/html.
docs: $(VENV)/.docs
	$(BIN)/python docs/site/build.py

# The manual's pictures, drawn by its examples. PAGES=docs/tutorial.md picks some.
pictures: $(VENV)/.product
	$(BIN)/python docs/site/pictures.py $(PAGES)

# Random crossings of the features against a dense answer. SHOW=137 prints the problem of that seed.
SEEDS ?= 0-2999
crossing: $(VENV)/.test
	PYTHONPATH=tests:tests/support OPENBLAS_NUM_THREADS=1 $(BIN)/python -m crossing $(if $(TIME),--time) $(if $(TURNING),--turning) $(if $(PLACED),--placed) $(if $(PARTS),--parts) $(if $(SHOW),--show $(SHOW),$(SEEDS))

# The quickstart on the lowest versions that pyproject.toml allows.
lowest:
	PYTHON=$(PYTHON) .ci/lowest

# The quickstart and the tests of files and stored runs, on the newest Python.
newest:
	.ci/newest

# An environment of its own, because parafields needs an older jsonschema than the tests' S3 server does.
benchmark:
	$(MAKE) VENV=.venv-benchmark .venv-benchmark/.benchmark
	.venv-benchmark/bin/python benchmarks/run.py $(CASES)

# Kills, broken links and full disks, on a cluster of network namespaces. It needs Linux and root.
soak: $(VENV)/.product
	$(BIN)/python -m soak $(OPTIONS)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(None if sys.version_info >= (3, 11) else "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.product: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	touch $@

# One stamp for each extra of pyproject.toml.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@
