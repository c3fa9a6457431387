# Each target installs what it needs into $(VENV).
PYTHON ?= python3
VENV ?= .venv
OUT ?= out
SITE ?= site
BIN := $(abspath $(VENV))/bin
export PATH := $(BIN):$(PATH)
# Python compiles the few modules that it imports, once, in place of pip compiling them all.
INSTALL := $(BIN)/pip install --quiet --no-compile --editable
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-all validate lint docs images bench

demo: $(VENV)/.installed
	bash docs/examples/four_steps.sh configs/na22-point.yaml $(OUT)/demo sample_data/na22_x50_z0.root
	bash docs/examples/two_images.sh configs/mouse.yaml $(OUT)/demo/mouse sample_data/mouse.root

test: $(VENV)/.developing
	$(BIN)/pytest -q -n 2 --dist loadfile --no-loadscope-reorder -m "not slow"

test-slow: $(VENV)/.developing
	$(BIN)/pytest -q -n 2 --dist loadfile --no-loadscope-reorder -m slow

test-all: $(VENV)/.developing
	$(BIN)/pytest -q -n 2 --dist loadfile --no-loadscope-reorder

# Random whole studies, each held against its truth: about 35 minutes on two cores. VALIDATE takes the options of
# validation/validate.py, such as VALIDATE="--seed 7".
validate: $(VENV)/.installed
	$(BIN)/python validation/validate.py $(OUT)/validate $(VALIDATE)

lint: $(VENV)/.developing
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The manual as a site. A broken link or anchor fails the build.
docs: $(VENV)/.documenting
	$(BIN)/mkdocs build --strict --site-dir $(SITE)

# The paper's phantom with two tracers: about four minutes on two cores, and 4 GB of disk while it runs.
images: $(VENV)/.installed
	$(BIN)/mplor simulate -c configs/two-tracers.yaml -o $(OUT)/images/singles.root --resume
	$(BIN)/mplor run $(OUT)/images/singles.root -c configs/two-tracers.yaml --resume \
		-o $(OUT)/images/listmode.root --doubles $(OUT)/images/doubles.root
	$(BIN)/mplor unmix $(OUT)/images/listmode.root --doubles $(OUT)/images/doubles.root \
		-c configs/two-tracers.yaml -o $(OUT)/images --force
	rm $(OUT)/images/singles.root

# BENCH takes the options of benchmarks/pipeline.py, such as BENCH="--singles job.root --large".
bench: $(VENV)/.installed
	$(BIN)/python benchmarks/pipeline.py $(BENCH)

$(VENV)/.installed: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(INSTALL) .
	touch $@

$(VENV)/.developing: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(INSTALL) '.[dev,petsird,cluster]'
	touch $@ $(VENV)/.installed

$(VENV)/.documenting: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(INSTALL) '.[docs]'
	touch $@ $(VENV)/.installed
