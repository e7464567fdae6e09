PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
NEWEST := .venv-newest
GPU := .venv-gpu
PYTEST := python -m pytest -q --numprocesses=auto --maxprocesses=4 --dist=worksteal
# These environments have every package, so no test may be skipped for lack of one.
SUITE := $(PYTEST) --require-all
# Packages are installed without bytecode, so Python must be free to cache what it imports.
unexport PYTHONDONTWRITEBYTECODE
# Each compilation takes memory and frees it. With this, glibc keeps that memory for the next one.
export MALLOC_TOP_PAD_ ?= 268435456

.PHONY: help demo fine-tune generation test test-slow test-all test-newest test-newest-quick test-gpu check-device lint format bench bench-gpu compare paper paper-quick docs

help: ## List the targets
	@grep -E '^[a-z-]+:.*## ' Makefile | sed -E 's/:.*## /|/' | awk -F'|' '{printf "  %-18s %s\n", $$1, $$2}'

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info < (3, 11) and sys.exit("stp_jax needs Python 3.11 or newer. Try: make PYTHON=python3.12 ...")'
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra, so that a target installs only what it needs, and only once. Most of
# the modules are never imported, and compiling them would take longer than all the rest.
$(VENV)/has-%: pyproject.toml | $(BIN)/python
	@echo "Installing stp_jax[$*] into $(VENV). The first time, this takes a minute or two."
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile --editable ".[$*]"
	@touch $@

demo: $(VENV)/has-demo ## Train a spiking network on real digits, with no gradients
	$(BIN)/python -m examples.demo

fine-tune: $(VENV)/has-language ## Fine-tune distilgpt2 with forward passes only. Downloads 350 MB
	$(BIN)/python -m examples.fine_tune

generation: $(VENV)/has-language ## Fine-tune distilgpt2 on a reward of the text that it generates
	$(BIN)/python -m examples.generation

test: $(VENV)/has-test ## Run the tests, the README's code among them. With SLOW=1, the slow ones too
	$(BIN)/$(SUITE) $(if $(SLOW),,-m "not slow")

test-slow: $(VENV)/has-test ## Run the slow ones that it leaves out
	$(BIN)/$(SUITE) -m slow

test-all: $(VENV)/has-test ## Run both
	$(BIN)/$(SUITE)

test-newest: $(NEWEST)/has-newest ## Run them all on the newest JAX, which needs Python 3.12 or newer
	$(NEWEST)/bin/$(SUITE)

test-newest-quick: $(NEWEST)/has-newest ## Run on it the promises, the docs' code and what leans on JAX's insides
	$(NEWEST)/bin/$(SUITE) -k "not slow or test_promises or test_docs" \
	  tests/test_promises.py tests/test_docs.py tests/factors tests/transforms

# Never made as a file, so that each run looks for a newer JAX.
$(NEWEST)/has-newest:
	@$(PYTHON) -c 'import sys; sys.version_info < (3, 12) and sys.exit("The newest JAX needs Python 3.12 or newer. Try: make test-newest PYTHON=python3.13")'
	$(MAKE) VENV=$(NEWEST) $(NEWEST)/has-test
	$(NEWEST)/bin/python -m pip install --quiet --disable-pip-version-check --no-compile --upgrade jax jaxlib

test-gpu: $(GPU)/has-gpu-compiler ## Compile for an H100, and bound the kernels and waits. Needs Linux, and no GPU
	$(GPU)/bin/$(PYTEST) --confcutdir=tests/gpu tests/gpu/test_counts.py

check-device: $(VENV)/has-test ## Run the small version of `python -m examples.gpu`, which suits a CPU
	$(BIN)/python -m examples.gpu --quick

# An environment of its own, since JAX looks for a GPU wherever its plugin is installed.
ifneq ($(VENV),$(GPU))
$(GPU)/has-%: pyproject.toml
	$(MAKE) VENV=$(GPU) $@
endif

lint: $(VENV)/has-lint ## Run ruff and mypy
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

format: $(VENV)/has-lint ## Format the code
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

bench: $(VENV)/has-bench ## Measure speed beside inference and evosax, and memory beside Adam
	$(BIN)/python -m examples.benchmarks.inference
	$(BIN)/python -m examples.benchmarks.speed
	$(BIN)/python -m examples.benchmarks.overheads
	$(BIN)/python -m examples.benchmarks.memory

bench-gpu: $(GPU)/has-gpu-compiler ## Model a step's cost on an H100. With an NVIDIA GPU, also check and time it
	$(GPU)/bin/python -m examples.benchmarks.gpu
	@if command -v nvidia-smi >/dev/null; then \
	  $(MAKE) $(GPU)/has-gpu-timing && $(GPU)/bin/python -m examples.gpu; \
	else echo "This machine has no NVIDIA GPU, so nothing was timed."; fi

compare: $(VENV)/has-compare ## Count evaluations beside other solvers. Results are saved as they come
	$(BIN)/python -m examples.benchmarks.coco
	$(BIN)/python -m examples.benchmarks.calls
	$(BIN)/python -m examples.benchmarks.planning
	$(BIN)/python -m examples.benchmarks.noise
	$(BIN)/python -m examples.benchmarks.robots
	$(BIN)/python -m examples.benchmarks.cutest
	$(BIN)/python -m examples.benchmarks.terms
	$(BIN)/python -m examples.benchmarks.evaluations
	$(BIN)/python -m examples.benchmarks.large
	$(BIN)/python -m examples.benchmarks.coupled
	$(BIN)/python -m examples.benchmarks.mnist
	$(BIN)/python -m examples.benchmarks.stepped
	$(BIN)/python -m examples.benchmarks.rewards
	$(BIN)/python -m examples.benchmarks.rounding
	$(BIN)/python -m examples.benchmarks.language
	$(BIN)/python -m examples.benchmarks.generation
	$(BIN)/python -m examples.benchmarks.tuning
	$(BIN)/python -m examples.benchmarks.tuning_time
	$(BIN)/python -m examples.benchmarks.cutting $(LCBENCH)
	$(BIN)/python -m examples.benchmarks.lanes
	$(BIN)/python -m examples.benchmarks.fronts $(LCBENCH)
	$(BIN)/python -m examples.benchmarks.ablation
	$(BIN)/python -m examples.benchmarks.ablation_terms
	$(BIN)/python -m examples.benchmarks.ablation_width

docs: $(VENV)/has-docs ## Build the manual into site/
	$(BIN)/mkdocs build --strict

paper: $(VENV)/has-demo ## Run the paper's five experiments, and redraw their figures
	$(BIN)/python -m examples.paper full

paper-quick: $(VENV)/has-demo ## Run a small version of all five
	$(BIN)/python -m examples.paper quick
