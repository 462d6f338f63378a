PYTHON ?= python3
CORES ?= all
BIN := .venv/bin
READY := .venv/.installed
# Tests start hundreds of processes, which should not each compile the package.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test test-slow test-studies lint docs generated lock clean

run: $(READY)
	$(BIN)/gpunfold run config.yaml --cores $(CORES)

test: $(READY)
	$(BIN)/pytest --numprocesses 3 --dist worksteal -m "not slow"

test-slow: $(READY)
	$(BIN)/pytest --numprocesses 3 --dist worksteal -m slow --ignore tests/library

test-studies: $(READY)
	$(BIN)/pytest --numprocesses 3 --dist worksteal -m slow tests/library

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/snakefmt --check Snakefile workflow examples/module/Snakefile
	$(BIN)/snakemake --lint

docs: $(READY)
	$(BIN)/mkdocs build

# The schema and the config reference follow from the models. A test checks that they are current.
generated: $(READY)
	$(BIN)/python -m gpunfold.config.reference workflow/config.schema.json docs/config.md

# Pins the newest versions that pyproject.toml allows. Run it with the oldest supported Python.
lock:
	$(PYTHON) -m venv --clear .venv
	$(BIN)/pip install --quiet --editable '.[dev]'
	$(BIN)/pip freeze --exclude-editable > requirements.lock

clean:
	rm -rf .snakemake results/*/ results/report.html

$(READY): requirements.lock pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "gpunfold needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --requirement requirements.lock
	$(BIN)/pip install --quiet --no-deps --no-build-isolation --editable .
	touch $@
