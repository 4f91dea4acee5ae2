# Every target creates .venv if it is missing. `make PYTHON=/path/to/python3.12 ...` picks its Python.
BIN := .venv/bin
CORES := $(shell env -u OMP_NUM_THREADS nproc 2>/dev/null || echo 1)
RANKS ?= $(if $(filter 1,$(CORES)),1,2)
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile
# Installs the groups of requirements that it is called with.
REQUIRE = $(BIN)/python scripts/requirements.py $(1) | $(INSTALL) -c constraints.txt -r /dev/stdin
KERNELS := setup.py $(wildcard $(addprefix splitfem/_grid/kernels/,*.pyx */*.pxi *.pxi))

# Where Python may not write bytecode, each of the tests' processes would compile the sources anew.
BYTECODE := $(BIN)/python -m compileall -q splitfem forms tests validation

.PHONY: cir2 test lint bench docs wheel

cir2: .venv/installed
	@echo 'Solving. The first run also compiles two forms.' >&2
	$(BIN)/mpirun -n $(RANKS) $(BIN)/python -m splitfem.cir2 $(ARGS)

test: .venv/installed .venv/requires-dev .venv/bytecode
	$(BYTECODE)
	$(BIN)/python -m pytest -n $(RANKS) $(ARGS)

lint: .venv/installed .venv/requires-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

bench: .venv/installed .venv/requires-dev .venv/bytecode
	$(BYTECODE) benchmarks
	$(BIN)/python -m benchmarks $(ARGS)

docs: .venv/installed .venv/requires-docs
	$(BIN)/python -m sphinx --quiet --fail-on-warning $(ARGS) docs build/docs
	@echo 'The manual is in build/docs/index.html'

# auditwheel checks which systems the wheel runs on, and names it by them.
wheel: .venv/requires .venv/requires-wheel
	rm -rf build/wheel
	$(BIN)/python -m build --no-isolation --outdir build/wheel
	PATH="$(CURDIR)/$(BIN):$$PATH" auditwheel repair --wheel-dir dist build/wheel/*.whl

# pip comes last, so an environment whose creation failed halfway is made again.
$(BIN)/pip:
	@echo 'Creating .venv' >&2
	@python="$$(PYTHON="$(PYTHON)" sh scripts/find-python)" && "$$python" -m venv .venv

.venv/requires: pyproject.toml constraints.txt | $(BIN)/pip
	@echo 'Installing DOLFINx, PETSc, MPI and the other libraries. This is done once.' >&2
	@$(call REQUIRE,build run)
	@touch $@

.venv/requires-%: .venv/requires
	@echo 'Installing the tools for $*. This is done once.' >&2
	@$(call REQUIRE,$*)
	@touch $@

.venv/installed: .venv/requires $(KERNELS)
	@echo 'Compiling the kernels. This is done once, and again when they change.' >&2
	@$(INSTALL) --no-deps --no-build-isolation -e .
	@touch $@

# pip would do this on one core, and before a newcomer's first run. Some libraries ship files that
# are not meant to compile.
.venv/bytecode: .venv/requires-dev
	@$(BIN)/python -m compileall -qq -j 0 -x '/tests/' .venv/lib || true
	@touch $@
