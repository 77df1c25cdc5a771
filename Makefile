PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
READY := $(VENV)/.installed
BENCHMARKS ?= iteration families quality choosing large startup scaling manifolds curves implicit parametric formulas compiled regression intervals search optima
# The commit that the scorecard compares with: by default, the last release.
AGAINST ?= dcaff34

export MPLBACKEND = Agg

.PHONY: install test test-slow lint demo docs scorecard bench paper pictures

install: $(READY)

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

# The package with one extra. Each target adds to the venv only what it needs.
$(READY)-%: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

# The development tools, and the example plugins.
$(READY): pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	$(BIN)/python -m pip install --quiet --no-deps $(addprefix --editable ,$(wildcard plugins/afcec-*))
	touch $@

# The matrices are small, so BLAS threads would only spin.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses=auto --maxprocesses=4 --dist=loadgroup

test: $(READY)
	$(PYTEST) -m "not slow"

test-slow: $(READY)
	$(PYTEST) -m slow

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

demo: $(READY)-plot
	$(BIN)/python examples/demo.py out/demo.png

# From scratch, since Sphinx does not repeat the warnings of a page that it has cached. Any warning fails.
docs: $(READY)-docs
	rm -rf out/site docs/reference
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --doctree-dir out/doctrees docs out/site
	@echo "Open out/site/index.html"

paper: $(READY)-plot
	$(BIN)/python experiments/paper.py out/paper

# Redraws the pictures in the docs that are not the paper's.
pictures: $(READY)
	$(BIN)/python examples/pictures.py docs/images

scorecard: $(READY)
	$(BIN)/python benchmarks/scorecard.py $(AGAINST) $(SETS)

bench: $(READY)
	for name in $(BENCHMARKS); do echo; $(BIN)/python benchmarks/$$name.py || exit; done
